//! SDP as a node keeps it. One model of phone always writes nearly the same text, so a leg keeps
//! only the words in which its own differs from one that was seen before.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::sync::Arc;

use super::recent::Recent;

/// So many forms of SDP can be in use side by side, and still be shared.
const FORMS: usize = 32;
const SEPARATORS: [char; 7] = [' ', '\r', '\n', ':', '=', ';', '.'];

thread_local! {
    static MODELS: RefCell<Recent<String, FORMS>> = const { RefCell::new(Recent::new()) };
}

#[derive(Clone)]
pub struct PackedText {
    model: Arc<String>,
    /// For each word that differs: how many before it do not, doubled, and 1 more if it is a number.
    /// Then comes that number, or the word's length and its octets.
    differences: Box<[u8]>,
}

impl PackedText {
    pub fn new(text: &str) -> Self {
        let mut differences = Vec::new();
        let fits = |model: &String| match compare(text, model) {
            Some(found) if found.len() <= text.len() / 4 => {
                differences = found;
                true
            }
            _ => false,
        };
        let model = MODELS.with_borrow_mut(|models| models.find_or_add(fits, || text.into()));
        // The copy has the exact size. Shrinking the buffer in place would leave holes in the heap.
        let differences = differences.as_slice().into();
        Self { model, differences }
    }

    pub fn unpack(&self) -> String {
        let mut text = String::with_capacity(self.model.len());
        let (mut model, mut rest) = (words(&self.model), &*self.differences);
        while !rest.is_empty() {
            let head = take_number(&mut rest);
            for (word, separator) in model.by_ref().take(head as usize / 2) {
                text.extend([word, separator]);
            }
            let number = take_number(&mut rest);
            if head % 2 == 1 {
                let _ = write!(text, "{number}");
            } else {
                let word = rest.split_off(..number as usize).unwrap_or_default();
                text += &String::from_utf8_lossy(word);
            }
            text.extend(model.next().map(|(_, separator)| separator));
        }
        for (word, separator) in model {
            text.extend([word, separator]);
        }
        text
    }
}

/// Each word with the separator after it. Either may be empty.
fn words(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_inclusive(SEPARATORS).map(|piece| {
        let word = piece.strip_suffix(SEPARATORS).unwrap_or(piece);
        piece.split_at(word.len())
    })
}

/// `None` unless both have the same separators in the same order.
fn compare(text: &str, model: &str) -> Option<Vec<u8>> {
    let (mut differences, mut model, mut same) = (Vec::new(), words(model), 0);
    for (word, separator) in words(text) {
        let (usual, _) = model.next().filter(|(_, other)| *other == separator)?;
        if word == usual {
            same += 1;
            continue;
        }
        let head = 2 * std::mem::take(&mut same);
        match word.parse() {
            // A sign or a leading zero would not come back.
            Ok(number) if !word.starts_with(['0', '+']) => {
                put_number(head + 1, &mut differences);
                put_number(number, &mut differences);
            }
            _ => {
                put_number(head, &mut differences);
                put_number(word.len() as u64, &mut differences);
                differences.extend(word.as_bytes());
            }
        }
    }
    model.next().is_none().then_some(differences)
}

/// Seven bits an octet, the lowest first. The eighth says that more follow.
fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(rest: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(octet) = rest.split_off_first() {
        number |= u64::from(octet & 0x7F) << shift;
        shift += 7;
        if octet & 0x80 == 0 {
            break;
        }
    }
    number
}

impl PartialEq for PackedText {
    fn eq(&self, other: &Self) -> bool {
        if Arc::ptr_eq(&self.model, &other.model) {
            self.differences == other.differences
        } else {
            self.unpack() == other.unpack()
        }
    }
}

impl fmt::Debug for PackedText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.unpack().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_of_one_form_share_a_model_and_come_back_whole() {
        let sdp = |n: u32| {
            format!(
                "v=0\r\no=- {n} 1 IN IP4 192.0.2.7\r\ns=-\r\nc=IN IP4 192.0.2.7\r\nt=0 0\r\n\
                 m=audio {n} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\nm=application 9 udp MCPTT\r\n"
            )
        };
        let texts = [sdp(4000), String::new(), "é".into(), sdp(61002)];
        let packed = texts.each_ref().map(|text| PackedText::new(text));
        assert_eq!(packed.each_ref().map(PackedText::unpack), texts);
        assert!(Arc::ptr_eq(&packed[0].model, &packed[3].model));
        assert!(packed[3].differences.len() == 8 && packed[0] != packed[3]);
    }

    proptest::proptest! {
        #![proptest_config(crate::fuzzing::seeded())]

        #[test]
        fn any_words_come_back_whole(pairs in proptest::collection::vec(("[0-9+é]{0,21}", "[0-9+é]{0,21}", "[ :.]"), 0..6)) {
            let (mut model, mut text) = ("a=same\n".repeat(100), "a=same\n".repeat(100));
            for (usual, own, separator) in pairs {
                model += &(separator.clone() + &usual);
                text += &(separator + &own);
            }
            for text in [model, text] {
                assert_eq!(PackedText::new(&text).unpack(), text);
            }
        }
    }
}
