//! Where calls are kept across a restart.

use std::env;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Deserialize;

use crate::session::Invalid;

const FILE_NAME: &str = "calls.redb";
const MAX_NAME: usize = 255;
const MAX_SENTINELS: usize = 16;

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct StateConfig {
    /// The file, or a folder for it.
    pub path: Option<PathBuf>,
    /// Redis, in place of a file.
    pub url: Option<String>,
    pub password_file: Option<PathBuf>,
    /// The Sentinels' URLs. With them, the host in `url` is the name under which they know the primary.
    pub sentinels: Vec<String>,
    pub sentinel_password_file: Option<PathBuf>,
    /// The authority of Redis's certificate, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// For a Redis or a Sentinel that asks its clients for a certificate.
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// The name that the two nodes of a pair have in common.
    pub pair: Option<String>,
    /// Where other nodes redirect to for this pair's calls.
    pub api_url: Option<String>,
    /// The addresses whose holder serves, in place of the sides'.
    pub floating_addresses: Option<Vec<IpAddr>>,
}

/// The URL may hold a password.
impl std::fmt::Debug for StateConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StateConfig")
            .field("path", &self.path)
            .field("pair", &self.pair)
            .finish_non_exhaustive()
    }
}

impl StateConfig {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless(
            self.path.is_none() || self.url.is_none(),
            "url",
            "cannot go with `path`",
        )?;
        let of_redis = [
            ("password_file", self.password_file.is_some()),
            ("ca_file", self.ca_file.is_some()),
            ("tls_certificate", self.tls_certificate.is_some()),
            ("sentinels", !self.sentinels.is_empty()),
            ("floating_addresses", self.floating_addresses.is_some()),
            ("pair", self.pair.is_some()),
            ("api_url", self.api_url.is_some()),
        ];
        for (key, is_set) in of_redis {
            Invalid::unless(!is_set || self.url.is_some(), key, "needs `url`")?;
        }
        match (&self.tls_certificate, &self.tls_key) {
            (Some(_), None) => return Err(Invalid::new("tls_certificate", "needs `tls_key`")),
            (None, Some(_)) => return Err(Invalid::new("tls_key", "needs `tls_certificate`")),
            _ => {}
        }
        let has_sentinels = !self.sentinels.is_empty();
        Invalid::unless(
            self.sentinel_password_file.is_none() || has_sentinels,
            "sentinel_password_file",
            "needs `sentinels`",
        )?;
        Invalid::unless(
            self.sentinels.len() <= MAX_SENTINELS,
            "sentinels",
            format_args!("lists more than {MAX_SENTINELS}"),
        )?;
        let can_be_held = |address: &IpAddr| !address.is_unspecified() && !address.is_multicast();
        let mut floating = self.floating_addresses.iter().flatten();
        Invalid::unless(
            floating.all(can_be_held),
            "floating_addresses",
            "must be addresses that a machine can hold",
        )?;
        Invalid::unless_text("pair", self.pair.as_deref(), MAX_NAME)?;
        let is_origin = |url: &String| {
            let parsed = url
                .parse::<hyper::Uri>()
                .ok()
                .filter(|uri| uri.query().is_none() && !url.contains(['@', '#']));
            parsed.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        };
        Invalid::unless(
            self.api_url.as_ref().is_none_or(is_origin),
            "api_url",
            "must be like https://HOST:PORT",
        )
    }

    /// The file of a node that is not on Redis.
    pub fn file(&self) -> Result<PathBuf, Invalid> {
        if let Some(path) = &self.path {
            let is_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
            return Ok(if is_folder {
                path.join(FILE_NAME)
            } else {
                path.clone()
            });
        }
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        // systemd lists several if the unit names several.
        let given =
            variable("STATE_DIRECTORY").and_then(|folders| env::split_paths(&folders).next());
        let of_user = variable("XDG_STATE_HOME")
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute());
        let of_user = of_user.or_else(|| Some(env::home_dir()?.join(".local/state")));
        let folder = given.or(of_user.map(|folder| folder.join("mcptt-relay")));
        Ok(folder
            .ok_or_else(|| Invalid::new("state.path", "is required: this user has no home"))?
            .join(FILE_NAME))
    }
}
