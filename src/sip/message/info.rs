//! The mcptt-info document (TS 24.379 F.1), as far as group calls use it.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use super::content::Part;
use super::documents::{DECLARATION, xml_text};
use crate::floor::CallType;

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
const MAX_VALUE: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Info {
    pub session_type: Option<String>,
    pub request_uri: Option<String>,
    pub calling_user: Option<String>,
    pub called_party: Option<String>,
    pub calling_group: Option<String>,
    pub required: Option<bool>,
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub broadcast: Option<bool>,
    pub floor_state: Option<String>,
    pub client_id: Option<String>,
}

/// How a truth value is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Booleans {
    /// In `<mcpttBoolean>`, as the schema has it.
    Wrapped,
    /// As bare text, which is all that VectorCore reads.
    Bare,
}

impl Info {
    /// Takes any prefix for the namespace, and a value with or without the element that should wrap it.
    pub fn read(document: &str) -> Result<Self, &'static str> {
        const BROKEN: &str = "its mcptt-info is not well-formed XML";
        let mut reader = Reader::from_str(document.trim_start());
        reader.config_mut().expand_empty_elements = true;
        // The values are at depth 3, in <mcpttinfo> and <mcptt-Params>.
        let (mut info, mut depth, mut text) = (Self::default(), 0, String::new());
        loop {
            match reader.read_event().map_err(|_| BROKEN)? {
                Event::Start(_) => {
                    depth += 1;
                    if depth == 3 {
                        text.clear();
                    }
                }
                Event::End(element) => {
                    if depth == 3 {
                        info.set(element.local_name().as_ref(), text.trim())?;
                    }
                    depth -= 1;
                }
                Event::Text(more) => text += &more,
                Event::CData(more) => text += &more,
                Event::GeneralRef(name) => match name.resolve_char_ref().map_err(|_| BROKEN)? {
                    Some(character) => text.push(character),
                    None => text += resolve_xml_entity(&name).ok_or(BROKEN)?,
                },
                Event::DocType(_) => return Err("its mcptt-info has a document type declaration"),
                Event::Eof if depth == 0 => return Ok(info),
                Event::Eof => return Err(BROKEN),
                _ => {}
            }
        }
    }

    fn set(&mut self, element: &str, text: &str) -> Result<(), &'static str> {
        let boolean = match text.to_ascii_lowercase().as_str() {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        };
        let field = match element {
            "session-type" => &mut self.session_type,
            "mcptt-request-uri" => &mut self.request_uri,
            "mcptt-calling-user-id" => &mut self.calling_user,
            "mcptt-called-party-id" => &mut self.called_party,
            "mcptt-calling-group-id" => &mut self.calling_group,
            "floor-state" => &mut self.floor_state,
            "mcptt-client-id" => &mut self.client_id,
            _ => {
                match element {
                    "required" => self.required = boolean,
                    "emergency-ind" => self.emergency = boolean,
                    "alert-ind" => self.alert = boolean,
                    "imminentperil-ind" => self.imminent_peril = boolean,
                    "broadcast-ind" => self.broadcast = boolean,
                    _ => {}
                }
                return Ok(());
            }
        };
        if text.len() > MAX_VALUE {
            return Err("its mcptt-info has a value of more than 1024 octets");
        }
        *field = (!text.is_empty()).then(|| text.into());
        Ok(())
    }

    pub fn part(&self, booleans: Booleans) -> Part {
        let flag = |value: Option<bool>| value.map(|value| value.to_string());
        let boolean = (booleans == Booleans::Wrapped).then_some("mcpttBoolean");
        // The schema fixes this order.
        let elements = [
            ("session-type", None, self.session_type.clone()),
            (
                "mcptt-request-uri",
                Some("mcpttURI"),
                self.request_uri.clone(),
            ),
            (
                "mcptt-calling-user-id",
                Some("mcpttURI"),
                self.calling_user.clone(),
            ),
            (
                "mcptt-called-party-id",
                Some("mcpttURI"),
                self.called_party.clone(),
            ),
            (
                "mcptt-calling-group-id",
                Some("mcpttURI"),
                self.calling_group.clone(),
            ),
            ("required", boolean, flag(self.required)),
            ("emergency-ind", boolean, flag(self.emergency)),
            ("alert-ind", boolean, flag(self.alert)),
            ("imminentperil-ind", boolean, flag(self.imminent_peril)),
            ("broadcast-ind", None, flag(self.broadcast)),
            ("floor-state", None, self.floor_state.clone()),
            (
                "mcptt-client-id",
                Some("mcpttString"),
                self.client_id.clone(),
            ),
        ];
        let mut xml =
            format!("{DECLARATION}<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>");
        for (name, wrapper, value) in elements {
            let Some(value) = value.as_deref().map(xml_text) else {
                continue;
            };
            xml += &match wrapper {
                Some(wrapper) => {
                    format!("<{name} type=\"Normal\"><{wrapper}>{value}</{wrapper}></{name}>")
                }
                None => format!("<{name}>{value}</{name}>"),
            };
        }
        Part::new(MEDIA_TYPE, xml + "</mcptt-Params></mcpttinfo>")
    }

    /// The type that a call of type `before` has after this document. An emergency outranks an imminent peril.
    pub fn type_after(&self, before: CallType) -> CallType {
        let is_emergency = self.emergency.unwrap_or(before == CallType::Emergency);
        let is_in_peril = self
            .imminent_peril
            .unwrap_or(before == CallType::ImminentPeril);
        match before {
            _ if is_emergency => CallType::Emergency,
            _ if is_in_peril => CallType::ImminentPeril,
            CallType::Emergency | CallType::ImminentPeril => CallType::Normal,
            other => other,
        }
    }

    /// A peer that knows the call as `known` cannot end what it has not been told of.
    #[must_use]
    pub fn said_by_one_who_knows(mut self, known: CallType) -> Self {
        self.emergency
            .take_if(|is| !*is && known != CallType::Emergency);
        self.imminent_peril
            .take_if(|is| !*is && known == CallType::Normal);
        self
    }

    pub fn declares_an_emergency_or_peril(&self) -> bool {
        self.emergency == Some(true) || self.imminent_peril == Some(true)
    }

    /// Adds what tells a peer that knows the call as `known` that it is `now` (6.3.3.1.6, .10, .15).
    #[must_use]
    pub fn telling(mut self, known: CallType, now: CallType) -> Self {
        match (known, now) {
            (_, CallType::Emergency) => (self.emergency, self.alert) = (Some(true), Some(false)),
            (CallType::Emergency, CallType::ImminentPeril) => {
                (self.emergency, self.imminent_peril) = (Some(false), Some(true))
            }
            (_, CallType::ImminentPeril) => self.imminent_peril = Some(true),
            (CallType::Emergency, _) => self.emergency = Some(false),
            (CallType::ImminentPeril, _) => {
                (self.emergency, self.imminent_peril) = (Some(false), Some(false))
            }
            _ => {}
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_with_any_prefix_and_with_or_without_their_wrappers() {
        let wanted = Info {
            request_uri: Some("sip:a&b@c".into()),
            emergency: Some(true),
            ..Info::default()
        };
        for inner in [
            "<m:mcptt-request-uri type='Normal'>\n <m:mcpttURI>sip:a&amp;b@c</m:mcpttURI>\n</m:mcptt-request-uri>\
             <m:emergency-ind><m:mcpttBoolean>true</m:mcpttBoolean></m:emergency-ind>",
            "<emergency-ind>1</emergency-ind><mcptt-request-uri><![CDATA[sip:a&b@c]]></mcptt-request-uri>\
             <mcptt-calling-group-id/><anyExt><emergency-ind>false</emergency-ind></anyExt>",
        ] {
            let document = format!(
                "\r\n<m:mcpttinfo xmlns:m='x'><m:mcptt-Params>{inner}</m:mcptt-Params></m:mcpttinfo>"
            );
            assert_eq!(Info::read(&document), Ok(wanted.clone()));
        }
        for broken in [
            "<a><b>",
            "<a></b>",
            "</a>",
            "<!DOCTYPE a><a/>",
            "<a>&x;</a>",
        ] {
            assert!(Info::read(broken).is_err(), "{broken}");
        }
    }

    #[test]
    fn a_users_text_stays_text() {
        let info = Info {
            calling_user: Some("</mcpttURI><emergency-ind>true&".into()),
            ..Info::default()
        };
        let part = info.part(Booleans::Wrapped);
        assert_eq!(Info::read(str::from_utf8(&part.data).unwrap()), Ok(info));
    }

    #[test]
    fn a_peer_that_is_told_a_type_comes_to_that_type() {
        let types = [
            CallType::Normal,
            CallType::Emergency,
            CallType::ImminentPeril,
        ];
        for known in types {
            for now in types {
                assert_eq!(Info::default().telling(known, now).type_after(known), now);
            }
        }
    }
}
