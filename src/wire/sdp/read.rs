//! Reading a peer's description.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Media, ParserError, Session};

use super::{Codec, Description, Direction, Floor, Line, MAX_SDP, Parameters, Speech, Unusable};

/// Lines that can hold a key. The relay has no use for any of them, since speech is protected end to end.
const KEY_LINES: [&str; 3] = ["k=", "a=crypto:", "a=key-mgmt:"];

/// The text with every key struck out, and each line still in its place.
pub fn without_keys(text: &str) -> String {
    let strike = |line: &str| {
        let start = line.trim_start().to_ascii_lowercase();
        let ending = &line[line.trim_end().len()..];
        KEY_LINES
            .iter()
            .find(|prefix| start.starts_with(**prefix))
            .map_or_else(|| line.into(), |prefix| format!("{prefix}withheld{ending}"))
    };
    text.split_inclusive(['\n', '\r']).map(strike).collect()
}

/// The text without the version in its `o=` line, which is all that a session refresh changes.
pub fn without_version(text: &str) -> String {
    let strike = |line: &str| {
        let words = line
            .split_whitespace()
            .enumerate()
            .filter(|(index, _)| *index != 2)
            .map(|(_, word)| word);
        if line.trim_start().starts_with("o=") {
            words.collect::<Vec<_>>().join(" ") + "\n"
        } else {
            line.into()
        }
    };
    text.split_inclusive('\n').map(strike).collect()
}

impl Description {
    pub fn read(text: &str) -> Result<Self, Unusable> {
        if text.len() > MAX_SDP {
            return Err(Unusable::new(
                1,
                format!("the description is longer than {MAX_SDP} octets"),
            ));
        }
        let tidy = |line: &str| {
            line.split([' ', '\t'])
                .filter(|word| !word.is_empty())
                .collect::<Vec<_>>()
                .join(" ")
        };
        let lines: Vec<String> = text
            .trim_start_matches('\u{FEFF}')
            .lines()
            .map(|line| tidy(line.trim()))
            .collect();
        if let Some(index) = lines
            .iter()
            .position(|line| line.contains(char::is_control))
        {
            return Err(Unusable::new(index + 1, "it holds a control character"));
        }
        let session =
            Session::parse(lines.join("\r\n").as_bytes()).map_err(|error| explain(&error))?;
        let starts = (1..)
            .zip(&lines)
            .filter(|(_, line)| line.starts_with("m="))
            .map(|(number, _)| number);
        let sections: Vec<Section> = session
            .medias
            .iter()
            .zip(starts)
            .map(|(media, line)| Section {
                session: &session,
                lines: &lines,
                media,
                line,
            })
            .collect();

        let is_floor = |section: &&Section| {
            section.is("application") && section.media.fmt.eq_ignore_ascii_case("MCPTT")
        };
        let floor = sections.iter().find(is_floor).ok_or_else(|| {
            Unusable::new(
                lines.len().max(1),
                "the description ends with no open floor control line, `m=application PORT udp MCPTT`",
            )
        })?;
        let is_titled = |section: &&Section| {
            section
                .media
                .media_title
                .as_ref()
                .is_some_and(|title| title.eq_ignore_ascii_case("speech"))
        };
        let audio = || {
            sections.iter().filter(|section| {
                section.is("audio") && section.media.proto.to_ascii_uppercase().starts_with("RTP/")
            })
        };
        let speech = audio().find(is_titled).or_else(|| audio().next());

        let layout = sections.iter().map(|section| match section.media {
            _ if section.line == floor.line => Line::Floor,
            _ if speech.is_some_and(|speech| speech.line == section.line) => Line::Speech,
            Media {
                media, proto, fmt, ..
            } => Line::Declined(format!("m={media} 0 {proto} {fmt}")),
        });
        let first = |prefix| lines.iter().find(|line| line.starts_with(prefix));
        let (origin, timing) = (
            first("o=")
                .map(|line| without_version(line))
                .unwrap_or_default(),
            first("t=").cloned(),
        );
        Ok(Self {
            origin,
            timing,
            layout: layout.collect(),
            speech: speech.map(Section::speech).transpose()?,
            floor: floor.floor()?,
        })
    }
}

fn explain(error: &ParserError) -> Unusable {
    use ParserError::*;
    match *error {
        InvalidLineFormat(line, _) => Unusable::new(line, "it is not a letter, `=` and a value"),
        InvalidFieldEncoding(line, field)
        | InvalidFieldFormat(line, field)
        | FieldTrailingData(line, field) => {
            Unusable::new(line, format!("its {} cannot be read", field.to_lowercase()))
        }
        MissingField(line, field) => {
            Unusable::new(line, format!("it has no {}", field.to_lowercase()))
        }
        MultipleVersions(line)
        | MultipleOrigins(line)
        | MultipleSessionNames(line)
        | MultipleSessionDescription(line)
        | MultipleUris(line)
        | MultipleConnections(line)
        | MultipleTimeZones(line)
        | MultipleMediaTitles(line)
        | MultipleKeys(line) => Unusable::new(line, "only one such line is allowed"),
        RepeatWithoutTime(line) => Unusable::new(line, "it must follow a `t=` line"),
        InvalidVersion(line, _) => Unusable::new(line, "it must be `v=0`"),
        _ => Unusable::new(1, "a description begins with `v=0`"),
    }
}

/// `a=rtcp:PORT`, or `a=rtcp:PORT IN IP4 ADDRESS` (RFC 3605). A leg works without, so what cannot be read is passed over.
fn rtcp(value: &str, media: IpAddr) -> Option<SocketAddr> {
    let mut words = value.split(' ');
    let port = words.next()?.parse().ok().filter(|&port| port != 0)?;
    let ip = words
        .nth(2)
        .and_then(|ip| ip.parse::<IpAddr>().ok())
        .filter(|ip| !ip.is_unspecified());
    Some(SocketAddr::new(
        ip.map_or(media, |ip| ip.to_canonical()),
        port,
    ))
}

/// One `m=` line and what follows it.
struct Section<'a> {
    session: &'a Session,
    lines: &'a [String],
    media: &'a Media,
    line: usize,
}

impl Section<'_> {
    fn is(&self, media: &str) -> bool {
        self.media.port != 0 && self.media.media.eq_ignore_ascii_case(media)
    }

    fn floor(&self) -> Result<Floor, Unusable> {
        if !self.media.proto.eq_ignore_ascii_case("udp") {
            return Err(Unusable::new(
                self.line,
                "floor control needs the transport `udp`",
            ));
        }
        let mut parameters = Parameters::default();
        for text in self.values("fmtp") {
            parameters
                .read(text)
                .map_err(|why| Unusable::new(self.line_of(self.line, text), why))?;
        }
        Ok(Floor {
            line: self.line,
            address_line: self.address_line(),
            address: self.address()?,
            parameters,
        })
    }

    fn speech(&self) -> Result<Speech, Unusable> {
        let direction = |attributes: &[Attribute]| {
            attributes
                .iter()
                .find_map(|attribute| attribute.attribute.parse().ok())
        };
        let address = self.address()?;
        Ok(Speech {
            line: self.line,
            address_line: self.address_line(),
            address,
            rtcp: self
                .values("rtcp")
                .next()
                .zip(address)
                .and_then(|(value, media)| rtcp(value, media.ip())),
            rtcp_mux: self.values("rtcp-mux").next().is_some(),
            direction: direction(&self.media.attributes)
                .or_else(|| direction(&self.session.attributes))
                .unwrap_or(Direction::SendRecv),
            codecs: self
                .media
                .fmt
                .split(' ')
                .filter_map(|format| self.codec(format))
                .collect(),
            ssrc: self
                .values("ssrc")
                .find_map(|value| value.split(' ').next()?.parse().ok()),
        })
    }

    fn codec(&self, format: &str) -> Option<Codec> {
        let payload_type = format.parse().ok().filter(|&number| number < 128)?;
        let about = |name| {
            self.values(name)
                .find_map(|value| value.strip_prefix(format)?.strip_prefix(' '))
        };
        let encoding = about("rtpmap")
            .or(Codec::static_encoding(payload_type))
            .unwrap_or_default()
            .into();
        let parameters = about("fmtp").map(Into::into);
        Some(Codec {
            profile: self.media.proto.to_ascii_uppercase(),
            payload_type,
            encoding,
            parameters,
        })
    }

    fn address(&self) -> Result<Option<SocketAddr>, Unusable> {
        let own = self.media.connections.first();
        let connection = own
            .or(self.session.connection.as_ref())
            .ok_or_else(|| Unusable::new(self.line, "no `c=` line gives its address"))?;
        let ip: IpAddr = (connection
            .connection_address
            .trim_matches(['[', ']'])
            .parse())
        .map_err(|_| {
            Unusable::new(
                self.address_line(),
                "it must have an IP address: the relay looks up no names",
            )
        })?;
        Ok((!ip.is_unspecified()).then(|| SocketAddr::new(ip.to_canonical(), self.media.port)))
    }

    fn address_line(&self) -> usize {
        let from = if self.media.connections.is_empty() {
            1
        } else {
            self.line
        };
        (from..=self.lines.len())
            .find(|number| self.lines[number - 1].starts_with("c="))
            .unwrap_or(from)
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self
            .media
            .attributes
            .iter()
            .filter(move |attribute| attribute.attribute.eq_ignore_ascii_case(name));
        named.map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
    }

    /// The number of the first attribute line after line `from` that ends with this value.
    fn line_of(&self, from: usize, value: &str) -> usize {
        let after = self.lines[from..]
            .iter()
            .position(|line| line.starts_with("a=") && line.ends_with(value));
        after.map_or(from, |index| from + index + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.7\r\ns=-\r\nc=IN IP4 192.0.2.7\r\nt=0 0\r\nm=audio 5002 RTP/AVP 97 101\r\n\
        a=rtpmap:97 AMR-WB/16000\r\na=rtpmap:101 telephone-event/16000\r\nm=application 5001 udp MCPTT\r\n\
        a=fmtp:MCPTT mc_queueing;mc_priority=5\r\n";

    #[test]
    fn every_oddity_reads_like_the_clean_form() {
        let clean = Description::read(CLEAN).unwrap();
        assert_eq!(clean.floor.address, Some(([192, 0, 2, 7], 5001).into()));
        assert_eq!(
            clean.floor.parameters,
            Parameters {
                queueing: true,
                priority: Some(5),
                ..Parameters::default()
            }
        );
        assert!(
            clean
                .speech
                .as_ref()
                .unwrap()
                .codecs
                .iter()
                .map(Codec::is_speech)
                .eq([true, false])
        );
        let oddities = [
            ("udp MCPTT", "UDP MCPTT"),
            ("udp MCPTT", "udp mcptt"),
            ("fmtp:MCPTT ", "fmtp:MCPTT MCPTT "),
            ("queueing;", "queueing:"),
            ("queueing;mc_priority=", "Queueing ; mc_priority = "),
            ("=5", "=5;"),
            ("=5", "=5;mc_priorty=9;x"),
            ("\r\n", "  \r\n"),
            ("\r\n", "\n"),
            ("v=0", "\u{FEFF}v=0"),
            ("m=audio ", "m=audio  "),
        ];
        for (usual, odd) in oddities {
            assert_eq!(
                Description::read(&CLEAN.replace(usual, odd)).as_ref(),
                Ok(&clean),
                "{odd:?}"
            );
        }
    }

    #[test]
    fn addresses_may_be_given_for_each_medium() {
        let own = "\r\nc=IN IP4 192.0.2.8\r\n";
        let text = CLEAN
            .replace("c=IN IP4 192.0.2.7", "c=IN IP4 0.0.0.0")
            .replace("101\r\n", &format!("101{own}a=rtcp:7 IN IP4 192.0.2.9\r\n"));
        let read = Description::read(&text.replace(
            "MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5",
            &format!("MCPTT{own}"),
        ))
        .unwrap();
        let addresses = [
            read.floor.address,
            read.speech.clone().unwrap().address,
            read.speech.unwrap().rtcp,
        ];
        assert_eq!(
            addresses.map(|address| address.unwrap().to_string()),
            ["192.0.2.8:5001", "192.0.2.8:5002", "192.0.2.9:7"]
        );
        assert_eq!(read.floor.parameters, Parameters::default());
    }

    #[test]
    fn a_fault_names_its_line() {
        let faults = [
            ("v=0", "hello", 1),
            ("c=IN IP4 192.0.2.7", "c=IN IP4 host.example", 4),
            ("c=IN IP4 192.0.2.7", "b=AS:1", 6),
            ("5002", "70000", 6),
            ("s=-", "s=\u{1b}[2J", 3),
            ("udp MCPTT", "tcp MCPTT", 9),
            ("=5", "=500", 10),
            ("5001", "0", 10),
        ];
        for (good, bad, line) in faults {
            assert_eq!(
                Description::read(&CLEAN.replace(good, bad))
                    .unwrap_err()
                    .line,
                line,
                "{bad:?}"
            );
        }
    }

    #[test]
    fn keys_are_struck_out() {
        let text = "k=clear:secret\r\na=x\n A=Crypto:1 inline:secret\na=key-mgmt:mikey secret";
        assert_eq!(
            without_keys(text),
            "k=withheld\r\na=x\na=crypto:withheld\na=key-mgmt:withheld"
        );
    }
}
