//! A time as people type it.

use jiff::fmt::temporal::Pieces;
use jiff::{Span, Timestamp, ZonedDateTime, civil};

const FORMS: &str = "write it as 2026-12-24T09:30Z; in local time as 2026-12-24, \"2026-12-24 09:30\" or 09:30; \
                     or as 90m, 2h or 3d for so long ago";

#[derive(Clone, Copy, Debug)]
pub struct Time {
    at: Timestamp,
    /// If only a date was given: when that day ends.
    day_ends: Option<Timestamp>,
}

pub fn parse(text: &str) -> Result<Time, String> {
    read_at(text.trim(), &ZonedDateTime::now())
}

/// From `since` up to `until`. If both are the same date, that is the whole day.
pub fn span(since: Option<Time>, until: Option<Time>) -> (Option<Timestamp>, Option<Timestamp>) {
    match (since, until) {
        (Some(since), Some(until))
            if since.day_ends.is_some() && since.day_ends == until.day_ends =>
        {
            (Some(since.at), until.day_ends)
        }
        _ => (since.map(|time| time.at), until.map(|time| time.at)),
    }
}

fn read_at(text: &str, now: &ZonedDateTime) -> Result<Time, String> {
    let at = parse_at(text, now)?;
    let mut day_ends = None;
    if let Ok(pieces) = Pieces::parse(text)
        && pieces.time().is_none()
        && let Ok(next) = pieces.date().tomorrow()
    {
        day_ends = now.time_zone().to_timestamp(next.into()).ok();
    }
    Ok(Time { at, day_ends })
}

fn parse_at(text: &str, now: &ZonedDateTime) -> Result<Timestamp, String> {
    if let Ok(time) = text.parse() {
        return Ok(time);
    }
    if let Ok(ago) = text.parse::<Span>() {
        return now
            .checked_sub(ago.abs())
            .map(|then| then.timestamp())
            .map_err(|_| "that is too long ago".into());
    }
    // A civil time would be read with its zone's name or its offset ignored.
    let local = match Pieces::parse(text) {
        Ok(pieces) if pieces.time_zone_annotation().is_some() => return Err(FORMS.into()),
        Ok(pieces) => pieces.date().to_datetime(pieces.time().unwrap_or_default()),
        Err(_) if text.contains(':') && !text.contains(['+', '-', '[']) => now.date().to_datetime(
            format!("{text:0>5}")
                .parse::<civil::Time>()
                .map_err(|_| FORMS)?,
        ),
        Err(_) => return Err(FORMS.into()),
    };
    let time = now.time_zone().to_ambiguous_timestamp(local).unambiguous();
    time.map_err(|_| {
        "the clocks here skip or repeat that time; give its date and its offset, such as +01:00"
            .into()
    })
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn now() -> ZonedDateTime {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now: Timestamp = "2026-12-24T12:00:00Z".parse().unwrap();
        now.to_zoned_datetime(zone)
    }

    fn read(text: &str) -> Result<String, String> {
        parse_at(text, &now()).map(|time| time.to_string())
    }

    #[test]
    fn the_same_date_twice_is_that_day_however_long_it_is() {
        let hours = |since, until| {
            let (since, until) = span(read_at(since, &now()).ok(), read_at(until, &now()).ok());
            until.unwrap().duration_since(since.unwrap()).as_hours()
        };
        assert_eq!(hours("2026-10-25", "2026-10-25"), 25);
        assert_eq!(hours("2026-12-23", "2026-12-24"), 24);
        assert_eq!(hours("2026-12-23 00:00", "2026-12-23 00:00"), 0);
    }

    #[test]
    fn each_form_is_read() {
        let forms = [
            "2026-12-24T08:30Z",
            "2026-12-24 10:30:00.000+02:00",
            "2026-12-24 09:30",
            "09:30",
            "9:30",
        ];
        for text in forms
            .into_iter()
            .chain(["210m", "3h30m", "3 hours 30 minutes ago"])
        {
            assert_eq!(read(text).as_deref(), Ok("2026-12-24T08:30:00Z"), "{text}");
        }
        assert_eq!(read("2026-07-01").unwrap(), "2026-06-30T22:00:00Z");
        assert_eq!(read("3d").unwrap(), "2026-12-21T12:00:00Z");
    }

    #[test]
    fn nothing_is_guessed() {
        for text in [
            "",
            "90",
            "01/02/2026",
            "09:30+05:00",
            "09:30Z",
            "2026-12-24T09:30[Asia/Tokyo]",
            "1797843000",
        ] {
            assert_eq!(read(text), Err(FORMS.into()), "{text}");
        }
        assert!(
            read("2026-10-25 02:30")
                .unwrap_err()
                .contains("skip or repeat")
        );
        assert!(read("19000y").unwrap_err().contains("too long ago"));
    }
}
