//! The body of a message, which may have several parts (RFC 2046 5.1, RFC 5621).

use bytes::Bytes;
use sipx_sip::headers::ContentType;
use sipx_sip::{Header, HeaderName, Headers};

use super::headers::{HeaderText, named};
use super::info::{self, Info};
use crate::session::text;

pub const SDP: &str = "application/sdp";
pub const MIKEY: &str = "application/mikey";
const MAX_PARTS: usize = 32;
/// How deeply a multipart body may be nested in others.
const MAX_DEPTH: usize = 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content(Vec<Part>);

#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    /// In lower case, and without parameters.
    pub media_type: String,
    /// Its Content-Disposition and Content-Transfer-Encoding, as far as it has them.
    headers: Vec<(&'static str, String)>,
    pub data: Bytes,
}

const KEPT_HEADERS: [&str; 2] = ["Content-Disposition", "Content-Transfer-Encoding"];

impl Part {
    pub fn new(media_type: &str, data: impl Into<Bytes>) -> Self {
        Self {
            media_type: media_type.into(),
            headers: Vec::new(),
            data: data.into(),
        }
    }

    #[must_use]
    pub fn with_disposition(mut self, disposition: &str) -> Self {
        self.headers
            .push(("Content-Disposition", disposition.into()));
        self
    }
}

impl Content {
    pub fn new(parts: impl IntoIterator<Item = Part>) -> Self {
        Self(parts.into_iter().collect())
    }

    /// Whatever cannot be read as a part is left out.
    pub fn read(headers: &Headers, body: &Bytes) -> Self {
        let mut content = Self::default();
        content.read_part(headers, body.clone(), 0);
        content
    }

    fn read_part(&mut self, headers: &Headers, data: Bytes, depth: usize) {
        let Some(Ok(kind)) = headers.typed::<ContentType>() else {
            return;
        };
        if data.is_empty() || self.0.len() >= MAX_PARTS {
            return;
        }
        if !kind.media_type.eq_ignore_ascii_case(b"multipart") {
            let name = [kind.media_type, kind.subtype]
                .join(&b'/')
                .to_ascii_lowercase();
            let kept = KEPT_HEADERS
                .iter()
                .filter_map(|&name| Some((name, headers.text(named(name))?)));
            self.0.push(Part {
                media_type: String::from_utf8_lossy(&name).into(),
                headers: kept.collect(),
                data,
            });
        } else if let Some(boundary) = kind.param("boundary")
            && depth < MAX_DEPTH
        {
            for piece in split(&data, boundary) {
                let (headers, data) = read_head(&piece);
                self.read_part(&headers, data, depth + 1);
            }
        }
    }

    pub fn part(&self, media_type: &str) -> Option<&Part> {
        self.0.iter().find(|part| part.media_type == media_type)
    }

    pub fn text(&self, media_type: &str) -> Option<String> {
        let data = &self.part(media_type)?.data;
        Some(
            text::decode(data)
                .unwrap_or_else(|_| String::from_utf8_lossy(data))
                .into(),
        )
    }

    pub fn sdp(&self) -> Option<String> {
        self.text(SDP)
    }

    /// Its mcptt-info, which is empty if it has none.
    pub fn info(&self) -> Result<Info, &'static str> {
        self.text(info::MEDIA_TYPE)
            .map_or(Ok(Info::default()), |document| Info::read(&document))
    }

    /// Adds the headers that describe it, and returns its octets.
    pub fn write(&self, headers: &mut Headers) -> Bytes {
        let parts = match &self.0[..] {
            [] => return Bytes::new(),
            [only] => {
                headers.add(HeaderName::ContentType, &only.media_type);
                for (name, value) in &only.headers {
                    headers.add(named(name), value);
                }
                return only.data.clone();
            }
            parts => parts,
        };
        // Nobody can guess it, and so no part can hold it.
        let boundary = format!("{:016x}", rand::random::<u64>());
        headers.add(
            HeaderName::ContentType,
            format!("multipart/mixed;boundary={boundary}"),
        );
        let mut body = Vec::new();
        for part in parts {
            body.extend(format!("--{boundary}\r\nContent-Type: {}\r\n", part.media_type).bytes());
            for (name, value) in &part.headers {
                body.extend(format!("{name}: {value}\r\n").bytes());
            }
            body.extend(b"\r\n");
            body.extend(&part.data);
            body.extend(b"\r\n");
        }
        body.extend(format!("--{boundary}--\r\n").bytes());
        body.into()
    }
}

/// What lies between the boundaries. A line may end in a bare line feed, and the last boundary may be missing.
fn split(body: &Bytes, boundary: &[u8]) -> Vec<Bytes> {
    let (mut pieces, mut begins, mut at) = (Vec::new(), None, 0);
    for line in body.split_inclusive(|&octet| octet == b'\n') {
        let rest = line
            .strip_prefix(b"--")
            .and_then(|line| line.strip_prefix(boundary));
        if let Some(rest @ (b"" | b"--")) = rest.map(<[u8]>::trim_ascii_end) {
            if let Some(begins) = begins {
                // The line break before a boundary belongs to the boundary.
                let piece: &[u8] = &body[begins..at];
                let piece = piece.strip_suffix(b"\n").unwrap_or(piece);
                pieces.push(body.slice_ref(piece.strip_suffix(b"\r").unwrap_or(piece)));
            }
            if rest == b"--" || pieces.len() == MAX_PARTS {
                return pieces;
            }
            begins = Some(at + line.len());
        }
        at += line.len();
    }
    pieces.extend(begins.map(|begins| body.slice(begins..)));
    pieces
}

/// A part's headers, and what follows them.
fn read_head(piece: &Bytes) -> (Headers, Bytes) {
    let (mut headers, mut at) = (Headers::new(), 0);
    for line in piece.split_inclusive(|&octet| octet == b'\n') {
        at += line.len();
        let line = String::from_utf8_lossy(line);
        if line.trim().is_empty() {
            break;
        }
        if let Some((name, value)) = line.split_once(':')
            && let Ok(header) = Header::build(
                HeaderName::parse(&name.trim().to_owned().into()),
                value.trim().to_owned(),
            )
        {
            headers.push(header);
        }
    }
    (headers, piece.slice(at..))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content_type: &str, body: &'static str) -> Vec<(String, String)> {
        let mut headers = Headers::new();
        headers.add(HeaderName::ContentType, content_type);
        let parts = Content::read(&headers, &body.into()).0.into_iter();
        parts
            .map(|part| (part.media_type, String::from_utf8_lossy(&part.data).into()))
            .collect()
    }

    #[test]
    fn parts_are_found_however_peers_write_them() {
        let wanted = [
            ("a/b".to_owned(), "one\r\n--xy".to_owned()),
            ("c/d".to_owned(), "two".to_owned()),
        ];
        for (content_type, body) in [
            (
                "multipart/mixed;boundary=x",
                "--x\r\nContent-Type: a/b\r\n\r\none\r\n--xy\r\n--x\r\nContent-Type: c/d\r\n\r\ntwo\r\n--x--\r\nafter",
            ),
            (
                "Multipart/Mixed; boundary=\"x\"",
                "before\n--x \ncontent-type:A/B;charset=utf-8\nContent-Length: 9\n\none\r\n--xy\n--x\nc: c/d\n\ntwo",
            ),
        ] {
            assert_eq!(read(content_type, body), wanted, "{body}");
        }
        assert_eq!(read("multipart/mixed", "--x\r\n\r\n"), []);
    }

    #[test]
    fn what_is_written_reads_back_with_its_binary_parts_whole() {
        let key = Part::new(MIKEY, &b"\x00\xff\r\n"[..]).with_disposition("render");
        for content in [
            Content::new([key.clone()]),
            Content::new([Part::new(SDP, "v=0\r\n"), key]),
        ] {
            let mut headers = Headers::new();
            let body = content.write(&mut headers);
            assert_eq!(Content::read(&headers, &body), content);
        }
    }
}
