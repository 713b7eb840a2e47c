//! SRTCP with AEAD_AES_128_GCM (RFC 3711, RFC 7714), as TS 33.180 uses it for floor control and media control.
//!
//! A packet is the first 8 octets of the RTCP in the clear, the rest encrypted, the tag, the E bit and the index, and
//! a 4-octet MKI. Choosing an index that has never been used is the caller's business.

use aes::Aes128;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use bytes::{BufMut, BytesMut};
use hmac::{Hmac, Mac};
use indexmap::IndexMap;
use sha2::{Digest, Sha256};
use zeroize::{ZeroizeOnDrop, Zeroizing};

/// The RTCP packet type of floor control.
const APP: u8 = 204;

const CLEAR: usize = 8;
const ENCRYPTED_BIT: u32 = 1 << 31;
/// Indices have 31 bits.
pub const INDEX_END: u32 = ENCRYPTED_BIT;
/// Senders that are told apart under one key. Beyond this many, the one that began first is forgotten.
const MAX_SENDERS: usize = 1024;

/// A master key, its salt and its ID.
#[derive(Clone, PartialEq, Eq, ZeroizeOnDrop)]
pub struct MasterKey {
    pub key: [u8; 16],
    pub salt: [u8; 12],
    pub mki: [u8; 4],
}

impl std::fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the key with MKI {}", hex::encode(self.mki))
    }
}

impl MasterKey {
    /// From a signalling protection key of up to 32 octets, by RFC 3830 4.1.3 with HMAC-SHA-256.
    pub fn derive(key: &[u8], key_id: [u8; 4], rand: &[u8], cs_id: u8) -> Self {
        let hmac = |parts: &[&[u8]]| {
            let mut mac =
                Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
            parts.iter().for_each(|part| mac.update(part));
            Zeroizing::new(<[u8; 32]>::from(mac.finalize().into_bytes()))
        };
        let mut master = Self {
            key: [0; 16],
            salt: [0; 12],
            mki: key_id,
        };
        for (constant, out) in [
            (0x2AD0_1C64_u32, &mut master.key[..]),
            (0x39A2_C14B, &mut master.salt[..]),
        ] {
            let label = [&constant.to_be_bytes()[..], &[cs_id], &key_id, rand].concat();
            out.copy_from_slice(&hmac(&[&*hmac(&[&label]), &label])[..out.len()]);
        }
        master
    }

    /// One block of the AES-CM key derivation, at rate 0 (RFC 3711 4.3).
    fn session_block(&self, label: u8) -> Zeroizing<[u8; 16]> {
        let mut block = Zeroizing::new([0; 16]);
        block[..12].copy_from_slice(&self.salt);
        block[7] ^= label;
        Aes128::new((&self.key).into()).encrypt_block((&mut *block).into());
        block
    }
}

/// Why a protected packet was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// It is in the clear, under another key, or altered.
    Unauthenticated,
    /// Its index has been seen, or is too old to tell.
    Replayed,
}

/// The session keys of one master key, and what has been received under them.
pub struct Context {
    cipher: Aes128Gcm,
    salt: Zeroizing<[u8; 12]>,
    mki: [u8; 4],
    fingerprint: [u8; 32],
    /// By SSRC, and by whether it is floor control: that has a port of its own, so a peer may count it apart.
    windows: IndexMap<(u32, bool), Window>,
}

impl Context {
    pub fn new(master: &MasterKey) -> Self {
        let (key, salt) = (master.session_block(3), master.session_block(5));
        Self::of_session(
            &key,
            salt.first_chunk().expect("16 octets hold 12"),
            master.mki,
        )
    }

    fn of_session(key: &[u8; 16], salt: &[u8; 12], mki: [u8; 4]) -> Self {
        let fingerprint = Sha256::digest(key).into();
        Self {
            cipher: Aes128Gcm::new(key.into()),
            salt: Zeroizing::new(*salt),
            mki,
            fingerprint,
            windows: IndexMap::new(),
        }
    }

    /// A hash of the key and an SSRC: senders that differ in it cannot share a nonce.
    pub fn stream_id(&self, ssrc: u32) -> u16 {
        let digest = Sha256::new()
            .chain_update(self.fingerprint)
            .chain_update(ssrc.to_be_bytes())
            .finalize();
        u16::from_be_bytes([digest[0], digest[1]])
    }

    /// Protects the RTCP packet that lies in `out` from `start` on.
    pub fn protect(&self, out: &mut BytesMut, start: usize, index: u32) {
        let trailer = (index | ENCRYPTED_BIT).to_be_bytes();
        let (head, body) = out[start..]
            .split_first_chunk_mut::<CLEAR>()
            .expect("a message has a header");
        let tag = self.cipher.encrypt_inout_detached(
            &self.nonce(head, index).into(),
            &[&head[..], &trailer].concat(),
            body.into(),
        );
        out.put_slice(&tag.expect("a datagram is far below the limit of GCM"));
        out.put_slice(&trailer);
        out.put_slice(&self.mki);
    }

    pub fn unprotect(&mut self, datagram: &[u8]) -> Result<Vec<u8>, Refused> {
        let opened = || {
            let (rest, _) = datagram
                .split_last_chunk()
                .filter(|(_, mki)| **mki == self.mki)?;
            let (rest, &trailer) = rest.split_last_chunk::<4>()?;
            let (packet, tag) = rest.split_last_chunk::<16>()?;
            let (head, index) = (
                packet.first_chunk::<CLEAR>()?,
                u32::from_be_bytes(trailer).checked_sub(ENCRYPTED_BIT)?,
            );
            let (mut clear, associated) = (packet.to_vec(), [&head[..], &trailer].concat());
            let nonce = self.nonce(head, index).into();
            self.cipher
                .decrypt_inout_detached(
                    &nonce,
                    &associated,
                    (&mut clear[CLEAR..]).into(),
                    tag.into(),
                )
                .ok()?;
            Some((
                clear,
                (u32::from_be_bytes(*head.last_chunk()?), head[1] == APP),
                index,
            ))
        };
        let (clear, sender, index) = opened().ok_or(Refused::Unauthenticated)?;
        if self.windows.len() == MAX_SENDERS && !self.windows.contains_key(&sender) {
            self.windows.shift_remove_index(0);
        }
        self.windows
            .entry(sender)
            .or_default()
            .accept(index)
            .then_some(clear)
            .ok_or(Refused::Replayed)
    }

    /// RFC 7714 9.1.
    fn nonce(&self, head: &[u8; CLEAR], index: u32) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[2..6].copy_from_slice(&head[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        std::array::from_fn(|n| nonce[n] ^ self.salt[n])
    }
}

/// The parts of a datagram that are protected each by itself (TS 24.380 8.1.1, 8.1.2). A compound
/// packet under one tag is one part. The two differ by whether an MKI follows the first packet.
pub fn parts(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    /// The tag, the index and the MKI.
    const TRAILER: usize = 16 + 4 + 4;
    let mki = rest.last_chunk::<4>();
    let mut is_done = false;
    std::iter::from_fn(move || {
        if is_done {
            return None;
        }
        if let [_, _, high, low, ..] = *rest
            && let size = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1) + TRAILER
            && size < rest.len()
            && rest[..size].last_chunk() == mki
        {
            return rest.split_off(..size);
        }
        is_done = true;
        Some(rest)
    })
}

/// The last 128 indices of one sender (RFC 3711 3.3.2).
#[derive(Default)]
struct Window {
    highest: u32,
    /// Bit n is set if `highest - n` has been seen.
    seen: u128,
}

impl Window {
    fn accept(&mut self, index: u32) -> bool {
        if index > self.highest {
            self.seen = self.seen.checked_shl(index - self.highest).unwrap_or(0);
            self.highest = index;
        }
        let bit = 1_u128
            .checked_shl(self.highest - index)
            .filter(|bit| self.seen & bit == 0);
        self.seen |= bit.unwrap_or(0);
        bit.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn protected(context: &Context, packet: &[u8], index: u32) -> Vec<u8> {
        let mut out = BytesMut::from(packet);
        context.protect(&mut out, 0, index);
        out.into()
    }

    /// 13.
    #[test]
    fn the_vectors_of_rfc_7714_section_17_hold() {
        let mut context =
            Context::of_session(&std::array::from_fn(|n| n as u8), b"Quid pro quo", *b"mki!");
        let clear = [
            &b"\x81\xc8\x00\x0dMarsNTP1NTP2RTP \0\0\x04\x2a\0\0\xe9\x30Luna"[..],
            &b"\xde\xad\xbe\xef".repeat(5),
        ]
        .concat();
        let sealed = "81c8000d4d61727363e94885dcdab67ca727d7662f6b7e997ff5c0f76c06f32dc676a5f1730d6fda4ce09b4686303ded\
                      0bb9275bc84aa45896cf4d2fc5abf87245d9eade800005d46d6b6921";
        assert_eq!(hex::encode(protected(&context, &clear, 0x5d4)), sealed);
        let tagged_only = [
            clear.clone(),
            hex::decode("841dd9683dd78ec92ae58790125f62b3000005d46d6b6921").unwrap(),
        ]
        .concat();
        assert_eq!(
            context.unprotect(&tagged_only),
            Err(Refused::Unauthenticated)
        );
        assert_eq!(context.unprotect(&hex::decode(sealed).unwrap()), Ok(clear));
    }

    #[test]
    fn no_altered_or_cut_packet_is_accepted() {
        let mut context = Context::new(&MasterKey::derive(&[1; 16], [2; 4], &[3; 16], 6));
        let sealed = protected(&context, b"\x80\xcc\0\x02ssrcMCPT", 5);
        for at in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[at] ^= 1;
            assert_eq!(
                [
                    context.unprotect(&altered),
                    context.unprotect(&sealed[..at])
                ],
                [const { Err(Refused::Unauthenticated) }; 2]
            );
        }
        assert!(context.unprotect(&sealed).is_ok());
        assert_eq!(context.unprotect(&sealed), Err(Refused::Replayed));
    }

    #[test]
    fn a_datagram_is_parted_only_where_each_message_has_its_own_tag() {
        let context = Context::new(&MasterKey {
            key: [1; 16],
            salt: [2; 12],
            mki: [3; 4],
        });
        let message = b"\x80\xcc\0\x02ssrcMCPT";
        let [first, second] = [1, 2].map(|index| protected(&context, message, index));
        let both = [&first[..], &second].concat();
        assert_eq!(Vec::from_iter(parts(&both)), [&first, &second]);
        let compound = protected(&context, &message.repeat(4), 3);
        assert_eq!(Vec::from_iter(parts(&compound)), [&compound]);
        assert_eq!(parts(&[]).count(), 1);
    }

    #[test]
    fn the_window_takes_each_recent_index_once() {
        let mut window = Window::default();
        let outcomes =
            [0, 0, 200, 73, 72, 73, 199, INDEX_END - 1, 200].map(|index| window.accept(index));
        assert_eq!(
            outcomes,
            [true, false, true, true, false, false, true, true, false]
        );
    }
}
