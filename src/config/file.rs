//! Reading the file, and pointing at the line that is wrong.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::{Config, SipConfig, key_files};
use crate::session::{Invalid, text};

const MAX_FILE: u64 = 32 << 20;

/// A configuration that cannot be used.
#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    invalid: Invalid,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.path.display(), self.invalid)
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let error = |line, invalid| ConfigError {
            path: path.into(),
            line,
            invalid,
        };
        let unreadable = |why: String| error(None, Invalid::new("", why));
        let mut bytes = zeroize::Zeroizing::new(Vec::new());
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
        if read.map_err(|cause| unreadable(cause.to_string()))? as u64 > MAX_FILE {
            return Err(unreadable(format!(
                "it is larger than {} MiB",
                MAX_FILE >> 20
            )));
        }
        let text = text::decode(&bytes).map_err(unreadable)?;
        let folder = path.parent().unwrap_or(path);
        let mut config =
            Self::parse(&text, Some(folder)).map_err(|(line, invalid)| error(line, invalid))?;
        // A relative path starts from the file's own folder, wherever the relay is started.
        for named in config.paths_mut() {
            *named = folder.join(&named);
        }
        Ok(config)
    }

    fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let (http, state) = (&mut self.http, &mut self.state);
        [
            &mut http.token_file,
            &mut http.tls_certificate,
            &mut http.tls_key,
            &mut http.tls_client_ca,
        ]
        .into_iter()
        .chain([
            &mut state.path,
            &mut state.password_file,
            &mut state.sentinel_password_file,
            &mut state.ca_file,
            &mut state.tls_certificate,
            &mut state.tls_key,
            &mut self.history.path,
        ])
        .flatten()
        .chain(self.sip.iter_mut().flat_map(SipConfig::paths_mut))
    }

    /// Without a `folder` to look for key files in, it reads none.
    pub fn parse(source: &str, folder: Option<&Path>) -> Result<Self, (Option<usize>, Invalid)> {
        let source = &source.replace("\r\n", "\n").replace('\r', "\n");
        let line =
            |offset: Option<usize>| offset.map(|offset| text::line_at(source.as_bytes(), offset));
        let start = |error: &toml::de::Error| error.span().map(|span| span.start);

        let toml = toml::Deserializer::parse(source).map_err(|error| {
            (
                line(start(&error)),
                Invalid::new("", syntax_error(source, &error)),
            )
        })?;
        let mut config: Self = serde_path_to_error::deserialize(toml).map_err(|error| {
            (
                line(start(error.inner())),
                Invalid::from_serde(error.path(), error.inner().message()),
            )
        })?;
        folder
            .map_or(Ok(()), |folder| key_files::read_all(&mut config, folder))
            .and_then(|()| config.apply_profiles())
            .and_then(|()| config.check())
            .map_err(|invalid| (line(locate(source, &invalid.field)), invalid))?;
        Ok(config)
    }
}

/// Names the key on the line, but never quotes its value, which may be a secret.
fn syntax_error(source: &str, error: &toml::de::Error) -> String {
    let line = error.span().and_then(|span| {
        source
            .lines()
            .nth(text::line_at(source.as_bytes(), span.start) - 1)
    });
    let hint = match line {
        Some(line) if line.contains(['“', '”', '‘', '’']) => {
            "; the line has typographic quotes, and TOML needs \""
        }
        Some(line) if line.contains('\u{A0}') => "; the line has a no-break space",
        _ => "",
    };
    let key = line
        .and_then(|line| line.split_once('='))
        .map(|(key, _)| format!("{}: ", key.trim()));
    format!("{}{}{hint}", key.unwrap_or_default(), error.message())
}

/// The offset of a field such as `call[1].controller.floor`, or of as much of it as the file has.
fn locate(source: &str, field: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(source).ok()?.into_inner());
    let (mut value, mut offset) = (&root, None);
    for part in field.split(['.', '[', ']']).filter(|part| !part.is_empty()) {
        let Some(inner) = part
            .parse::<usize>()
            .map_or_else(|_| value.get(part), |index| value.get(index))
        else {
            break;
        };
        (value, offset) = (inner.get_ref(), Some(inner.span().start));
    }
    offset
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(source: &str) -> String {
        let (line, invalid) = Config::parse(source, None).unwrap_err();
        format!("{}: {invalid}", line.unwrap())
    }

    #[test]
    fn an_empty_file_gives_the_defaults() {
        assert_eq!(
            Config::parse("# nothing\r\n", None).unwrap(),
            Config::default()
        );
    }

    #[test]
    fn a_list_is_not_taken_for_a_table() {
        for table in [
            "http", "local", "partner", "log", "limits", "state", "history",
        ] {
            for source in [format!("{table} = []"), format!("[[{table}]]")] {
                assert_eq!(
                    fault(&source),
                    format!("1: {table}: invalid type: sequence, expected a table")
                );
            }
        }
        for key in ["timers", "controller", "bearer"] {
            let fault = fault(&format!("[[call]]\nid = 'a'\n{key} = [4000]"));
            assert!(
                fault.starts_with(&format!("3: call[0].{key}: invalid type: sequence")),
                "{fault}"
            );
        }
        assert!(fault("call = [['a']]").starts_with("1: call[0]: invalid type: sequence"));
    }

    #[test]
    fn a_fault_has_a_line_a_key_and_a_remedy() {
        let call = "[[call]]\nid = 'a'\n[[call.participants]]\nid = 'p'\nuser = 'sip:p'\n";
        let fixed =
            "floor = '127.0.0.1:1'\nrelay = { floor = '127.0.0.1:9', media = '127.0.0.1:6' }\n";
        let table = [
            (
                "[local]\nprots = '1-9'".into(),
                "2: local.prots: unknown key `prots` (did you mean `ports`?); the valid ones",
            ),
            (
                "[HTTP]".into(),
                "1: HTTP: unknown key `HTTP` (did you mean `http`?)",
            ),
            (
                "[log]\nlevel = 'INFO'".into(),
                "2: log.level: unknown value `INFO` (did you mean `info`?)",
            ),
            (
                "[http]\n\nlisten = 'localhost:1'".into(),
                "3: http.listen: not an IP address with a port",
            ),
            ("[http]\nlisten = “x”".into(), "2: listen: "),
            (
                "[partner]\ndscp = 64".into(),
                "2: partner.dscp: must be from 0 to 63",
            ),
            (
                "[local]\naddress = '0.0.0.0'".into(),
                "2: local.address: peers cannot send to 0.0.0.0; set `advertise`",
            ),
            (
                format!("{call}floor = '[::1]:5'"),
                "6: call[0].participants[0].floor: [::1]:5 is not of the IP version",
            ),
            (
                "[http]\nlisten = '0.0.0.0:1'".into(),
                "2: http.listen: anyone who reaches it could control calls",
            ),
            (call.into(), "3: call[0].participants[0].floor: is required"),
            (
                "[[call]]\nid = 'a'\n[[call]]\nid = 'a'".into(),
                "4: call[1].id: another call has it",
            ),
            (
                format!("{call}{fixed}{}{fixed}", call.replace("'a'", "'b'")),
                "14: call[1].participants[0].relay: another",
            ),
        ];
        for (source, expected) in table {
            assert!(fault(&source).starts_with(expected), "{}", fault(&source));
        }
    }
}
