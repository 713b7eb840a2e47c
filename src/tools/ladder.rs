//! Ladder diagrams of floor control, for a terminal.

use std::time::Duration;

use crate::session::text::printable;
use crate::wire::codes::{cause_name, deny, indicator, position, revoke};
use crate::wire::{Field, Kind, Message};

const MARGIN: usize = 11;

/// Lanes side by side. Each row is one packet, with its description on the right.
pub struct Ladder {
    lanes: Vec<String>,
    width: usize,
}

impl Ladder {
    pub fn new(lanes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let lanes: Vec<String> = lanes.into_iter().map(Into::into).collect();
        let width = lanes
            .windows(2)
            .map(|pair| (pair[0].len() + pair[1].len()) / 2 + 2)
            .max()
            .unwrap_or(2);
        Self { lanes, width }
    }

    pub fn heading(&self) -> String {
        self.lanes
            .iter()
            .enumerate()
            .fold(String::new(), |line, (n, lane)| {
                let start = (MARGIN + n * self.width).saturating_sub(lane.len() / 2);
                format!("{line:start$}{lane}")
            })
    }

    /// A packet from one lane to another. One that did not arrive ends in a cross.
    pub fn row(
        &self,
        time: Duration,
        from: usize,
        to: usize,
        arrived: bool,
        label: &str,
    ) -> String {
        let (from, to) = (from * self.width, to * self.width);
        let (tip, head) = if from < to {
            (to - 1, '>')
        } else {
            (to + 1, '<')
        };
        let cell = |at: usize| match at {
            _ if at == tip && from != to => {
                if arrived {
                    head
                } else {
                    'x'
                }
            }
            _ if from.min(to) < at && at < from.max(to) => '-',
            _ if at.is_multiple_of(self.width) => '|',
            _ => ' ',
        };
        let rungs: String = (0..=(self.lanes.len() - 1) * self.width)
            .map(cell)
            .collect();
        format!(
            "{:>width$.3}   {rungs}  {}",
            time.as_secs_f64(),
            printable(label),
            width = MARGIN - 3
        )
    }
}

/// A message in a few words. `name` says how to show a reference.
pub fn caption(message: &Message, name: impl Fn(u32) -> String) -> String {
    let title = title(message.kind().name());
    let causes = if message.kind() == Kind::FloorDeny {
        deny::NAMES
    } else {
        revoke::NAMES
    };
    let remarks = message.fields().filter_map(|field| match field {
        Field::FloorPriority(priority) if priority > 0 => Some(format!("priority {priority}")),
        Field::RejectCause { cause, .. } => Some(format!(
            "cause {cause}, {}",
            cause_name(causes, cause).replace('_', " ")
        )),
        Field::QueueInfo {
            position: position::NOT_QUEUED,
            ..
        } => Some("not queued".into()),
        Field::QueueInfo { position, .. } => Some(format!("position {position}")),
        Field::GrantedPartysIdentity(user) => Some(user),
        Field::ListOfGrantedUsers(users) => Some(users.join(" + ")),
        Field::FloorIndicator(bits) => {
            let flags = [
                (indicator::EMERGENCY, "emergency"),
                (indicator::IMMINENT_PERIL, "imminent peril"),
                (indicator::DUAL_FLOOR, "dual floor"),
                (indicator::MULTI_TALKER, "multi-talker"),
            ];
            let set: Vec<&str> = flags
                .into_iter()
                .filter(|(bit, _)| bits & bit != 0)
                .map(|(_, flag)| flag)
                .collect();
            (!set.is_empty()).then(|| set.join(", "))
        }
        _ => None,
    });
    let remarks: Vec<String> = remarks
        .chain(message.asks_for_ack().then(|| "ack wanted".into()))
        .collect();
    let remarks = if remarks.is_empty() {
        String::new()
    } else {
        format!(" ({})", remarks.join(", "))
    };
    let path = message.track_info().map(|track| {
        format!(
            "  Track Info [{}]",
            track
                .references
                .into_iter()
                .map(name)
                .collect::<Vec<_>>()
                .join(", ")
        )
    });
    format!("{title}{remarks}{}", path.unwrap_or_default())
}

/// A name such as `floor_request`, as the standard prints it.
pub fn title(name: &str) -> String {
    let capital = |word: &str| match word {
        "id" | "mbms" | "mcptt" | "pck" | "tmgi" => word.to_uppercase(),
        _ => word[..1].to_uppercase() + &word[1..],
    };
    name.split('_').map(capital).collect::<Vec<_>>().join(" ")
}

pub fn in_hex(reference: u32) -> String {
    format!("{reference:08x}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrows_run_between_lanes() {
        let ladder = Ladder::new(["ann", "relay", "hq"]);
        let deny = Message::new(Kind::FloorDeny, 1).with(Field::RejectCause {
            cause: 7,
            phrase: String::new(),
        });
        assert_eq!(ladder.heading(), "          ann  relay  hq");
        assert_eq!(
            ladder.row(Duration::ZERO, 0, 2, true, "a\nb"),
            "   0.000   |---------->|  a\\nb"
        );
        assert_eq!(
            ladder.row(
                Duration::from_millis(1500),
                2,
                1,
                false,
                &caption(&deny, in_hex)
            ),
            "   1.500   |     |x----|  Floor Deny (cause 7, queue full)"
        );
    }
}
