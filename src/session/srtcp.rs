//! A leg's key for floor control.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::{Invalid, LegKind};
use crate::wire::srtcp::MasterKey;

/// The crypto session IDs of a key for unicast, and of one for a bearer (TS 33.180 E.1.3).
const UNICAST_CS_ID: u8 = 6;
const BEARER_CS_ID: u8 = 7;

/// Hexadecimal octets that are wiped when dropped, and never printed.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema, ZeroizeOnDrop)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: String) -> Self {
        Self(text)
    }

    /// Whoever copies it has to wipe the copy.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(withheld)")
    }
}

/// Either `master_key`, `master_salt` and `mki`, or `key`, `key_id` and `rand` to derive them from. An answer has only
/// `mki`, and a request with only that keeps the key which the leg has.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with the key")]
#[schema(as = Srtcp)]
pub struct SrtcpBody {
    /// 16 octets.
    #[schema(write_only)]
    pub master_key: Option<Secret>,
    /// 12 octets.
    #[schema(write_only)]
    pub master_salt: Option<Secret>,
    /// 4 octets.
    pub mki: Option<String>,
    /// A signalling protection key of 16 to 32 octets.
    #[schema(write_only)]
    pub key: Option<Secret>,
    /// 4 octets.
    pub key_id: Option<String>,
    #[schema(write_only)]
    pub rand: Option<Secret>,
    /// Default 6, or 7 for the bearer.
    #[schema(maximum = 255)]
    pub cs_id: Option<u8>,
    /// Only in the configuration: a file that holds the other keys.
    #[schema(ignore)]
    pub file: Option<String>,
}

impl SrtcpBody {
    /// `None` if it only names a key, by its MKI.
    pub fn master(&self) -> Result<Option<MasterKey>, Invalid> {
        let why = "is only for the configuration; the API reads no files";
        Invalid::unless(self.file.is_none(), "file", why)?;
        let secret = |field, value: &Option<Secret>, lengths| {
            octets(field, value.as_ref().map(Secret::expose), lengths)
        };
        let has_master = self.master_key.is_some() || self.master_salt.is_some();
        if self.key.is_some()
            || self.key_id.is_some()
            || self.rand.is_some()
            || self.cs_id.is_some()
        {
            Invalid::unless(
                !has_master && self.mki.is_none(),
                "key",
                "cannot go with `master_key`, `master_salt` or `mki`",
            )?;
            let (key, rand) = (
                secret("key", &self.key, 16..=32)?,
                secret("rand", &self.rand, 1..=255)?,
            );
            let key_id = array(&octets("key_id", self.key_id.as_deref(), 4..=4)?);
            return Ok(Some(MasterKey::derive(
                &key,
                key_id,
                &rand,
                self.cs_id.unwrap_or(UNICAST_CS_ID),
            )));
        }
        let mki = array(&octets("mki", self.mki.as_deref(), 4..=4)?);
        if !has_master {
            return Ok(None);
        }
        let (key, salt) = (
            secret("master_key", &self.master_key, 16..=16)?,
            secret("master_salt", &self.master_salt, 12..=12)?,
        );
        Ok(Some(MasterKey {
            key: array(&key),
            salt: array(&salt),
            mki,
        }))
    }

    /// The MKI of the key that it gives or names.
    pub(super) fn mki(&self) -> Option<[u8; 4]> {
        let text = self.mki.as_deref().or(self.key_id.as_deref());
        Some(array(&octets("mki", text, 4..=4).ok()?))
    }

    /// The key that it gives or names. `earlier` is the key that the leg has under that MKI.
    pub(super) fn resolve(
        &self,
        kind: LegKind,
        earlier: Option<&MasterKey>,
    ) -> Result<MasterKey, Invalid> {
        let Some(given) = self.master()? else {
            let mki = octets("mki", self.mki.as_deref(), 4..=4)?;
            return match earlier {
                Some(earlier) if earlier.mki == mki[..] => Ok(earlier.clone()),
                _ => Err(Invalid::new(
                    "master_key",
                    "is required: the leg has no key with this MKI",
                )),
            };
        };
        let is_derived_for_a_bearer =
            kind == LegKind::Bearer && self.key.is_some() && self.cs_id.is_none();
        // A bearer that release 0.1 has keyed as for unicast keeps that key when its set-up is repeated.
        if is_derived_for_a_bearer && earlier != Some(&given) {
            let for_a_bearer = Self {
                cs_id: Some(BEARER_CS_ID),
                ..self.clone()
            };
            return for_a_bearer.resolve(kind, earlier);
        }
        Ok(given)
    }

    /// What may be shown.
    pub fn public(&self) -> Self {
        Self {
            mki: self.mki.clone(),
            ..Self::default()
        }
    }
}

impl From<&MasterKey> for SrtcpBody {
    fn from(master: &MasterKey) -> Self {
        Self {
            master_key: Some(Secret(hex::encode(master.key))),
            master_salt: Some(Secret(hex::encode(master.salt))),
            mki: Some(hex::encode(master.mki)),
            ..Self::default()
        }
    }
}

/// Its errors never quote the text.
fn octets(
    field: &str,
    text: Option<&str>,
    lengths: RangeInclusive<usize>,
) -> Result<Zeroizing<Vec<u8>>, Invalid> {
    let text = text
        .ok_or_else(|| Invalid::new(field, "is required"))?
        .trim();
    let mut decoded = Zeroizing::new(vec![0; text.len() / 2]);
    let is_valid =
        lengths.contains(&decoded.len()) && hex::decode_to_slice(text, &mut decoded).is_ok();
    let (least, most) = lengths.into_inner();
    let count = if least == most {
        least.to_string()
    } else {
        format!("{least} to {most}")
    };
    Invalid::unless(
        is_valid,
        field,
        format_args!("must be {count} octets in hexadecimal"),
    )
    .map(|()| decoded)
}

fn array<const N: usize>(octets: &[u8]) -> [u8; N] {
    octets.try_into().expect("its length has been checked")
}
