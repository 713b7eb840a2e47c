//! SDP as a node keeps it. One model of phone always writes nearly the same text, so a leg keeps
//! only how its own differs from one that was seen before.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use lz4_flex::block::{compress_prepend_size_with_dict, decompress_size_prepended_with_dict};

use super::recent::Recent;

/// So many forms of SDP can be in use side by side, and still be shared.
const FORMS: usize = 32;

thread_local! {
    static MODELS: RefCell<Recent<String, FORMS>> = const { RefCell::new(Recent::new()) };
}

#[derive(Clone)]
pub struct PackedText {
    model: Arc<String>,
    /// LZ4, with the model as its dictionary.
    differences: Box<[u8]>,
}

impl PackedText {
    pub fn new(text: &str) -> Self {
        let pack = |model: &str| compress_prepend_size_with_dict(text.as_bytes(), model.as_bytes());
        // Texts of one form have the same number of lines, which spares us packing with every model.
        let lines = text.lines().count();
        let mut differences = None;
        let fits = |model: &String| {
            if model.lines().count() == lines {
                differences = Some(pack(model)).filter(|packed| packed.len() <= text.len() / 3);
            }
            differences.is_some()
        };
        let model = MODELS.with_borrow_mut(|models| models.find_or_add(fits, || text.into()));
        // The copy has the exact size. Shrinking the buffer in place would leave holes in the heap.
        let differences = differences
            .unwrap_or_else(|| pack(&model))
            .as_slice()
            .into();
        Self { model, differences }
    }

    pub fn unpack(&self) -> String {
        let octets = decompress_size_prepended_with_dict(&self.differences, self.model.as_bytes());
        String::from_utf8(octets.expect("we packed it ourselves")).expect("it was a string")
    }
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
        assert!(packed[3].differences.len() < 48 && packed[0] != packed[3]);
    }
}
