//! The document in which a group's talkers reach the controller of a temporary group (TS 24.379 F.5).
//!
//! Its schema allows two root elements, which XML does not. So a further talker is written inside the first one's
//! `anyExt`, and is read from there, from a further root, or from a repeated run of elements.

use std::collections::HashMap;
use std::io;
use std::str::FromStr;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesDecl, BytesText, Event};
use quick_xml::{Reader, Writer};

use super::{ANONYMOUS, TrackInfo};
pub use crate::floor::CurrentSpeaker;

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-floor-request+xml";
/// In octets. The most talkers that a call can have take about half of it.
pub const MAX_DOCUMENT: usize = 64 << 10;
const MAX_SPEAKERS: usize = 64;
const ROOT: &str = "mcptt-floor-request";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttFloorRequest:1.0";
const REFERENCE: &str = "floor-participant-reference";
/// The elements that hold others of ours. Whatever is inside any other is ignored.
const CONTAINERS: [&str; 3] = [ROOT, "track-info", "anyExt"];

/// `None` if nobody talks.
pub fn write(speakers: &[CurrentSpeaker]) -> Option<String> {
    let ((first, others), mut xml) = (speakers.split_first()?, Writer::new(Vec::new()));
    let declared = xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)));
    declared
        .and_then(|()| write_speaker(&mut xml, first, others))
        .expect("a vector takes every write");
    String::from_utf8(xml.into_inner()).ok()
}

fn write_speaker(
    xml: &mut Writer<Vec<u8>>,
    speaker: &CurrentSpeaker,
    others: &[CurrentSpeaker],
) -> io::Result<()> {
    let CurrentSpeaker {
        is_dual,
        ssrc,
        priority,
        user,
        track_info,
        indicator,
    } = speaker;
    let root = xml
        .create_element(ROOT)
        .with_attribute(("xmlns", NAMESPACE));
    let written = root.write_inner_content(|xml| {
        write_value(xml, "floor-type", if *is_dual { "dual" } else { "general" })?;
        write_value(xml, "ssrc", ssrc)?;
        write_value(xml, "floor-priority", priority)?;
        write_value(xml, "user-id", user.as_deref().unwrap_or(ANONYMOUS))?;
        xml.create_element("track-info")
            .write_inner_content(|xml| {
                write_value(
                    xml,
                    "queueing-capability",
                    u8::from(track_info.queueing_capability == 1),
                )?;
                write_value(
                    xml,
                    "participant-type",
                    String::from_utf8_lossy(&track_info.participant_type),
                )?;
                track_info
                    .references
                    .iter()
                    .try_for_each(|reference| write_value(xml, REFERENCE, reference))
            })?;
        write_value(xml, "floor-indicator", indicator)?;
        if !others.is_empty() {
            let extension = xml.create_element("anyExt");
            extension.write_inner_content(|xml| {
                others
                    .iter()
                    .try_for_each(|other| write_speaker(xml, other, &[]))
            })?;
        }
        Ok(())
    });
    written.map(drop)
}

/// XML has no way to write most control characters.
fn write_value(xml: &mut Writer<Vec<u8>>, name: &str, value: impl ToString) -> io::Result<()> {
    let text = value.to_string().replace(
        |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'),
        "?",
    );
    xml.create_element(name)
        .write_text_content(BytesText::new(&text))
        .map(drop)
}

/// Errors never quote the document.
pub fn read(document: &str) -> Result<Vec<CurrentSpeaker>, String> {
    if document.len() > MAX_DOCUMENT {
        return Err(format!("it is longer than {} KiB", MAX_DOCUMENT >> 10));
    }
    let (mut reader, mut reading) = (
        Reader::from_str(document.trim_start_matches('\u{FEFF}')),
        Reading::default(),
    );
    reader.config_mut().expand_empty_elements = true;
    loop {
        let event = reader.read_event();
        let broken = |at| format!("it is not well-formed XML, at octet {at}");
        match event.map_err(|_| broken(reader.error_position()))? {
            Event::Start(element) => reading.open(element.local_name().as_ref())?,
            Event::End(_) => reading.close()?,
            Event::Text(text) => reading.text += &text,
            Event::CData(text) => reading.text += &text,
            Event::GeneralRef(name) => match name
                .resolve_char_ref()
                .map_err(|_| broken(reader.buffer_position()))?
            {
                Some(character) => reading.text.push(character),
                None => {
                    reading.text += resolve_xml_entity(&name)
                        .ok_or("it uses an entity, and none is expanded")?
                }
            },
            Event::DocType(_) => {
                return Err("it has a document type declaration, which is not taken".into());
            }
            Event::Eof if !reading.open.is_empty() => return Err("it is cut short".into()),
            Event::Eof if reading.speakers.is_empty() => {
                return Err(format!("it has no <{ROOT}> that names a talker"));
            }
            Event::Eof => return Ok(reading.speakers),
            _ => {}
        }
    }
}

#[derive(Default)]
struct Reading {
    /// The names of the elements that are open, and how many of those are no [`CONTAINERS`].
    open: Vec<String>,
    leaves: usize,
    text: String,
    values: HashMap<String, String>,
    references: Vec<u32>,
    speakers: Vec<CurrentSpeaker>,
}

impl Reading {
    fn open(&mut self, name: &str) -> Result<(), String> {
        if self.open.is_empty() && name != ROOT {
            return Err(format!("its root element is not <{ROOT}>"));
        }
        if self.leaves == 0
            && (name == ROOT || (name == "floor-type" && self.values.contains_key(name)))
        {
            self.finish_speaker()?;
        }
        self.leaves += usize::from(!CONTAINERS.contains(&name));
        self.open.push(name.into());
        self.text.clear();
        Ok(())
    }

    fn close(&mut self) -> Result<(), String> {
        let (name, text) = (self.open.pop().unwrap_or_default(), self.text.trim());
        if CONTAINERS.contains(&name.as_str()) {
            return if name == ROOT && self.leaves == 0 {
                self.finish_speaker()
            } else {
                Ok(())
            };
        }
        self.leaves -= 1;
        match self
            .open
            .last()
            .map(String::as_str)
            .filter(|_| self.leaves == 0)
        {
            Some("track-info") if name == REFERENCE => self.references.push(number(&name, text)?),
            Some(ROOT | "track-info") => _ = self.values.insert(name, text.into()),
            _ => {}
        }
        Ok(())
    }

    /// Only the SSRC and the path are needed. The rest has the defaults of a Floor Request.
    fn finish_speaker(&mut self) -> Result<(), String> {
        let (values, references) = (
            std::mem::take(&mut self.values),
            std::mem::take(&mut self.references),
        );
        let value = |name, default| {
            values
                .get(name)
                .filter(|text| !text.is_empty())
                .map_or(default, String::as_str)
        };
        if value("ssrc", "").is_empty() && references.is_empty() {
            return Ok(());
        }
        let floor_type = value("floor-type", "general").to_ascii_lowercase();
        let speaker = CurrentSpeaker {
            is_dual: floor_type == "dual",
            ssrc: number("ssrc", value("ssrc", ""))?,
            priority: number("floor-priority", value("floor-priority", "0"))?,
            user: Some(value("user-id", ANONYMOUS))
                .filter(|user| *user != ANONYMOUS)
                .map(String::from),
            track_info: TrackInfo {
                queueing_capability: number(
                    "queueing-capability",
                    value("queueing-capability", "0"),
                )?,
                participant_type: value("participant-type", "unknown").into(),
                references,
            },
            indicator: number("floor-indicator", value("floor-indicator", "0"))?,
        };
        let why = match speaker.floor_request().track_info() {
            _ if !speaker.is_dual && floor_type != "general" => {
                "<floor-type> must be `general` or `dual`".into()
            }
            _ if self.speakers.len() == MAX_SPEAKERS => {
                format!("it names more than {MAX_SPEAKERS} talkers")
            }
            None => "<track-info> holds more than a Track Info field can".into(),
            Some(track_info) if track_info.references.is_empty() => {
                format!("a talker has no <{REFERENCE}>")
            }
            Some(_) => {
                self.speakers.push(speaker);
                return Ok(());
            }
        };
        Err(why)
    }
}

fn number<T: FromStr>(name: &str, text: &str) -> Result<T, String> {
    text.parse()
        .map_err(|_| format!("<{name}> must be a number of {} bits", 8 * size_of::<T>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speaker(user: &str, is_dual: bool) -> CurrentSpeaker {
        let track_info = TrackInfo {
            queueing_capability: 1,
            participant_type: "a&b".into(),
            references: vec![7, 8],
        };
        CurrentSpeaker {
            is_dual,
            ssrc: u32::MAX,
            priority: 5,
            user: Some(user.into()),
            track_info,
            indicator: 0x1000,
        }
    }

    /// TS 24.379 F.5.2.
    #[test]
    fn a_talker_is_written_in_the_schemas_order_and_its_text_stays_text() {
        let expected = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
            <mcptt-floor-request xmlns=\"urn:3gpp:ns:mcpttFloorRequest:1.0\"><floor-type>dual</floor-type>\
            <ssrc>4294967295</ssrc><floor-priority>5</floor-priority><user-id>&lt;/user-id&gt;?</user-id><track-info>\
            <queueing-capability>1</queueing-capability><participant-type>a&amp;b</participant-type>\
            <floor-participant-reference>7</floor-participant-reference>\
            <floor-participant-reference>8</floor-participant-reference></track-info>\
            <floor-indicator>4096</floor-indicator></mcptt-floor-request>";
        assert_eq!(write(&[speaker("</user-id>\0", true)]).unwrap(), expected);
    }

    #[test]
    fn two_talkers_are_read_however_they_are_put_together() {
        let both = [speaker("sip:é]]>", false), speaker("sip:b", true)];
        let [first, second] = both.clone().map(|speaker| write(&[speaker]).unwrap());
        let second = second.split_once("?>").unwrap().1;
        let run = first.replace(&format!("</{ROOT}>"), second.split_once('>').unwrap().1);
        let prefixed = run
            .replace('<', "<f:")
            .replace("<f:/", "</f:")
            .replace("<f:?", "<?");
        let unknown = run.replace(
            "<ssrc>",
            "<!-- x --><x a='1'><ssrc>1</ssrc><y/></x>\r\n<ssrc> ",
        );
        for document in [
            write(&both).unwrap(),
            format!("\u{FEFF}{first}\n{second}"),
            run,
            prefixed,
            unknown,
        ] {
            assert_eq!(read(&document).unwrap(), both, "{document}");
        }
    }

    #[test]
    fn each_fault_is_named_and_no_entity_is_expanded() {
        let good = write(&[speaker("sip:a", false)]).unwrap();
        let table = [
            (
                good.replace("?><", "?><!DOCTYPE a [<!ENTITY e 'x'>]><"),
                "document type",
            ),
            (good.replace("sip:a", "&e;"), "entity"),
            (
                good.replace(">5<", ">256<"),
                "<floor-priority> must be a number of 8 bits",
            ),
            (good.replace("general", "third"), "<floor-type>"),
            (
                good.replace(REFERENCE, "other"),
                "has no <floor-participant-reference>",
            ),
            (
                good.replace("a&amp;b", &"x".repeat(250)),
                "more than a Track Info",
            ),
            (good.replace("</ssrc>", "</x>"), "not well-formed"),
            (
                good.replace(&format!("</{ROOT}>"), &"<a>".repeat(20_000)),
                "cut short",
            ),
            (good.repeat(65), "more than 64"),
            (good.repeat(200), "longer than 64 KiB"),
            ("<mcpttinfo/>".into(), "root element"),
            (String::new(), "names a talker"),
        ];
        for (document, why) in table {
            assert!(
                read(&document).unwrap_err().contains(why),
                "{why}: {:?}",
                read(&document)
            );
        }
    }
}
