//! The options that say which relay a command talks to.

use anyhow::Result;
use hyper::Uri;

use crate::http::client::{Client, parse_target};

#[derive(clap::Args)]
pub struct Target {
    /// The relay's API [default: http://127.0.0.1:9380, except that `replay` starts a relay of its own]
    #[arg(long = "target", global = true, value_name = "URL", value_parser = parse_target)]
    pub url: Option<Uri>,
}

impl Target {
    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(self.url.clone().unwrap_or_else(|| Uri::from_static("http://127.0.0.1:9380"))))
    }
}
