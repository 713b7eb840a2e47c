//! SRTCP keys that stand in files of their own, so that the configuration need hold no secret.

use std::path::Path;

use super::{Config, read_secret};
use crate::session::group::edit_legs;
use crate::session::{Invalid, LegBody, SrtcpBody, text};

/// Puts each file's key in the place of its name. A relative name starts from `folder`.
pub fn read_all(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    for (name, partner) in config.sip.iter_mut().flat_map(|sip| &mut sip.partners) {
        for (field, key) in [
            ("srtcp", &mut partner.srtcp),
            ("srtcp_next", &mut partner.srtcp_next),
        ] {
            if let Some(key) = key {
                read(key, folder).map_err(|why| {
                    Invalid::new(format_args!("sip.partners.{name}.{field}.file"), why)
                })?;
            }
        }
    }
    for (index, group) in config.groups.iter_mut().enumerate() {
        let mut outcome = Ok(());
        edit_legs(group, |mut leg| {
            for (name, key) in leg.keys_mut() {
                if let Err(why) = read(key, folder) {
                    outcome = Err(Invalid::new(
                        format_args!("group[{index}].members"),
                        format_args!("{name}.file: {why}"),
                    ));
                }
            }
            leg
        });
        outcome?;
    }
    for (index, call) in config.calls.iter_mut().enumerate() {
        let read_leg = |leg: &mut LegBody, field: &str| {
            for (name, key) in leg.keys_mut() {
                read(key, folder).map_err(|why| {
                    Invalid::new(format_args!("call[{index}].{field}.{name}.file"), why)
                })?;
            }
            Ok::<(), Invalid>(())
        };
        if let Some(leg) = &mut call.controller {
            read_leg(leg, "controller")?;
        }
        if let Some(leg) = &mut call.bearer {
            read_leg(leg, "bearer")?;
        }
        for (n, leg) in call.participants.iter_mut().enumerate() {
            read_leg(leg, &format!("participants[{n}]"))?;
        }
    }
    Ok(())
}

/// Its errors quote nothing of the file, in which any word may be a key.
fn read(key: &mut SrtcpBody, folder: &Path) -> Result<(), String> {
    let Some(name) = key.file.take() else {
        return Ok(());
    };
    if *key != SrtcpBody::default() {
        return Err("cannot go with other keys; put them into the file".into());
    }
    let path = folder.join(name);
    let source = read_secret(&path).map_err(|cause| format!("{cause:#}"))?;
    let source = zeroize::Zeroizing::new(source.replace("\r\n", "\n").replace('\r', "\n"));
    *key = toml::from_str(&source).map_err(|error| {
        let line = text::line_at(source.as_bytes(), error.span().unwrap_or_default().start);
        format!(
            "{}:{line}: must be a line such as `master_key = \"…\"`, for that, `master_salt` and `mki`, \
             or for `key`, `key_id` and `rand`",
            path.display()
        )
    })?;
    match key.master() {
        Ok(Some(_)) => Ok(()),
        Ok(None) => Err(format!("{}: master_key: is required", path.display())),
        Err(invalid) => Err(format!("{}: {invalid}", path.display())),
    }
}
