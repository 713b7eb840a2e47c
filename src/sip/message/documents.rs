//! The XML documents that we only write.

use quick_xml::escape::escape;

use super::content::Part;

pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

/// Text as it can stand in an element or an attribute. XML has no way to write most control characters.
pub fn xml_text(text: &str) -> String {
    let is_unwritable = |c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    escape(text.replace(is_unwritable, "?")).into()
}

/// Who is in a call (RFC 4575, TS 24.379 6.3.3.4). With `left`, it has only the changes since the last version.
pub fn conference_info(group: &str, version: u32, joined: &[&str], left: Option<&[&str]>) -> Part {
    let state = if left.is_some() { "partial" } else { "full" };
    let mut xml = format!(
        "{DECLARATION}<conference-info xmlns=\"urn:ietf:params:xml:ns:conference-info\" entity=\"{}\" \
         state=\"{state}\" version=\"{version}\"><users state=\"{state}\">",
        xml_text(group)
    );
    for user in joined.iter().map(|user| xml_text(user)) {
        xml += &format!(
            "<user entity=\"{user}\"><endpoint entity=\"{user}\"><status>connected</status></endpoint></user>"
        );
    }
    for user in left.unwrap_or_default() {
        xml += &format!("<user entity=\"{}\" state=\"deleted\"/>", xml_text(user));
    }
    Part::new(
        "application/conference-info+xml",
        xml + "</users></conference-info>",
    )
}

/// A client's affiliation to these groups (TS 24.379 9.3.1).
pub fn affiliation(user: &str, client_id: &str, groups: &[&str]) -> Part {
    // A prefix would mean the same, but VectorCore finds no element that has one.
    const NAMESPACE: &str = "xmlns=\"urn:3gpp:ns:mcpttPresInfo:1.0\"";
    let mut xml = format!(
        "{DECLARATION}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
         entity=\"{}\"><tuple id=\"{}\"><status>",
        xml_text(user),
        xml_text(client_id)
    );
    for group in groups {
        xml += &format!("<affiliation {NAMESPACE} group=\"{}\"/>", xml_text(group));
    }
    xml += &format!(
        "</status></tuple><p-id {NAMESPACE}>{:016x}</p-id></presence>",
        rand::random::<u64>()
    );
    Part::new("application/pidf+xml", xml)
}

/// A client's wish to be called without being asked (RFC 4354, TS 24.379 7.2.3).
pub fn poc_settings(client_id: &str) -> Part {
    let xml = format!(
        "{DECLARATION}<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{}\">\
         <am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>",
        xml_text(client_id)
    );
    Part::new("application/poc-settings+xml", xml)
}
