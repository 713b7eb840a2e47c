//! What each of Redis's refusals means to an operator.

use redis::RedisError;

use crate::store::Fault;

pub const SILENT: &str = "does not answer";

/// `server` is "Redis" or names a Sentinel, and `key` is the one that names its password file.
///
/// Redis's own words may repeat a command's arguments, which hold keys and passwords, so only their start is kept.
pub fn explain(cause: &RedisError, server: &str, key: &str) -> Fault {
    let Some(code) = cause.code() else {
        return Fault::Down(if cause.is_timeout() {
            format!("{server} {SILENT}")
        } else {
            let cause = cause.to_string();
            format!("{server}: {cause}{}", advice_on_tls(&cause))
        });
    };
    let detail = cause.detail().unwrap_or_default();
    // Before Redis 7, what is refused within a script comes as ERR, with its code in the text.
    let is = |wanted: &str| code == wanted || detail.contains(&format!("-{wanted} "));
    let says = |words: &str| detail.contains(words);
    let denied = |why: &str| Fault::Denied(format!("{server} {why} (state.{key})"));
    let why = match code {
        _ if is("OOM") => return Fault::OutOfMemory,
        "WRONGPASS" => {
            return denied("does not know this user and password, or the user is disabled");
        }
        "NOAUTH" => return denied("wants a password"),
        _ if says("without any password configured") => {
            return denied("has no password, and was given one");
        }
        _ if says("max number of clients") => "has too many clients (maxclients)".into(),
        _ if is("NOPERM") || says("ACL failure") || says("executing the script can't") => {
            format!(
                "does not permit this user all that the relay needs (ACL): {}",
                start_of(detail)
            )
        }
        _ if is("READONLY") => "is a replica, and takes no writes".into(),
        _ if is("MASTERDOWN") => "is a replica that has lost its primary".into(),
        _ if is("NOREPLICAS") => {
            "has too few replicas to take writes (min-replicas-to-write)".into()
        }
        _ if is("MISCONF") => "cannot write to its own disk, and takes no writes".into(),
        _ if is("WRONGTYPE") => "holds something else under a key of the relay's".into(),
        "LOADING" => "is still loading its data".into(),
        "BUSY" => "is busy with a script".into(),
        "DENIED" => "is in protected mode, and takes only local clients (protected-mode)".into(),
        "MOVED" | "ASK" | "CROSSSLOT" | "CLUSTERDOWN" => {
            "is part of a Redis Cluster, which is not supported".into()
        }
        _ if says("No such master") => "knows no primary by the name in `state.url`".into(),
        _ if says("DB index is out of range") => "has no database of the number in the URL".into(),
        _ if says("unknown command") || says("Unknown Redis command") => {
            format!(
                "lacks a command, so it is older than 6.2 or another kind of server: {}",
                start_of(detail)
            )
        }
        _ => format!("refuses: {code} {}", start_of(detail)),
    };
    Fault::Down(format!("{server} {why}"))
}

/// The crate keeps only the words of an error in TLS.
fn advice_on_tls(cause: &str) -> &'static str {
    let says = |words: &str| cause.contains(words);
    if says("CertificateRequired") {
        " (it wants a client certificate: state.tls_certificate and state.tls_key)"
    } else if says("HandshakeFailure") {
        " (it may want a client certificate: state.tls_certificate and state.tls_key)"
    } else if says("UnknownCA") {
        " (its tls-ca-cert-file lacks the authority of state.tls_certificate)"
    } else if says("UnknownIssuer") || says("CaUsedAsEndEntity") {
        " (put its authority, or its self-signed certificate, in state.ca_file)"
    } else if says("UnsupportedCertVersion") || says("not valid for any names") {
        " (its certificate needs X.509 version 3, with the host as a subjectAltName)"
    } else if says("not valid for name") {
        " (it needs the host in the URL, or the one that the Sentinels name: see their announce-hostnames)"
    } else {
        ""
    }
}

fn start_of(detail: &str) -> String {
    detail
        .split(", with args")
        .next()
        .unwrap_or_default()
        .chars()
        .take(200)
        .collect()
}
