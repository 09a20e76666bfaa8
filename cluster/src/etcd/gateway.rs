//! Requests to etcd's JSON gateway: choosing a member, logging in, and saying why one has failed.

use std::str::FromStr;
use std::time::Duration;

use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::Uri;

use crate::tls::Identity;

const TIMEOUT: Duration = Duration::from_millis(1500);
/// etcd hashes the password slowly on purpose.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY: u64 = 1 << 20;
const NOT_ETCD: &str = "its answer is not that of etcd 3.4 or later";

/// Words of etcd's reasons, each with what the operator can do about it.
const REMEDIES: [(&str, &str); 5] = [
    (
        "404 Not Found",
        "etcd's JSON gateway seems to be off, as it is by default when etcd 3.4 is started with --config-file; add `enable-grpc-gateway: true` to that file",
    ),
    ("user name is empty", "etcd has authentication on, so give --etcd-user and its password"),
    ("authentication failed", "check --etcd-user and its password"),
    (
        "permission denied",
        "let the role of --etcd-user read and write the cluster's key in /csdfs/",
    ),
    (
        "CommonName",
        "with authentication on, etcd's gateway takes only a certificate that has no common name, such as `csdfs certs` makes for a node, together with --etcd-user and its password",
    ),
];

/// The URL of one member of etcd.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint(String);

impl Endpoint {
    /// Whether it is reached with TLS.
    pub fn is_secure(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Endpoint, &'static str> {
        let uri = text
            .trim()
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.path() == "/" && uri.query().is_none());
        match uri.as_ref().and_then(|uri| uri.scheme_str().zip(uri.authority())) {
            Some((scheme @ ("http" | "https"), host)) if !host.as_str().contains('@') => {
                Ok(Endpoint(format!("{scheme}://{host}")))
            }
            _ => Err("not the URL of an etcd member; give one like https://etcd1:2379"),
        }
    }
}

/// A user of an etcd that has authentication on. It cannot be printed, since it holds a password.
#[derive(Clone)]
pub struct Login {
    user: String,
    password: String,
}

impl Login {
    /// The login of `user`.
    pub fn new(user: String, password: String) -> Login {
        Login { user, password }
    }
}

enum Failure {
    /// No answer came.
    Silence(String),
    /// etcd's reason.
    Refusal(String),
}

impl Failure {
    fn explain(self) -> String {
        let reason = match self {
            Failure::Silence(error) => return error,
            Failure::Refusal(reason) => reason,
        };
        match REMEDIES.iter().find(|(words, _)| reason.contains(words)) {
            Some((_, remedy)) => format!("{reason}; {remedy}"),
            None => reason,
        }
    }
}

enum Session {
    LoggedOut,
    /// There is no login, or etcd has authentication off.
    Anonymous,
    Token(String),
}

pub struct Gateway {
    agent: Agent,
    /// The first is the one that answered last.
    endpoints: Vec<Endpoint>,
    login: Option<Login>,
    session: Session,
    /// A password was sent for the last transaction, and etcd refused that all the same.
    was_refused: bool,
}

impl Gateway {
    pub fn new(
        endpoints: Vec<Endpoint>,
        identity: Option<&Identity>,
        login: Option<Login>,
    ) -> Gateway {
        let mut agent =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        if let Some(identity) = identity {
            agent = agent.tls_config(identity.for_etcd());
        }
        Gateway {
            agent: agent.build().into(),
            endpoints,
            login,
            session: Session::LoggedOut,
            was_refused: false,
        }
    }

    /// Whether trying again soon would only keep etcd busy with hashing the password.
    pub fn was_refused(&self) -> bool {
        self.was_refused
    }

    /// Runs a transaction on the first member that gives a reply which `parse` takes.
    pub fn transact<T>(
        &mut self,
        request: &Value,
        parse: impl Fn(&Value) -> Option<T>,
    ) -> Result<T, String> {
        let mut errors = Vec::new();
        self.was_refused = false;
        for _ in 0..self.endpoints.len() {
            let reply = self.transact_at_first(request);
            match reply.and_then(|reply| parse(&reply).ok_or(Failure::Refusal(NOT_ETCD.into()))) {
                Ok(parsed) => return Ok(parsed),
                Err(failure) => {
                    self.was_refused |=
                        self.login.is_some() && matches!(failure, Failure::Refusal(_));
                    errors.push(format!("{}: {}", self.endpoints[0].0, failure.explain()));
                }
            }
            // Even silence ends the session: an etcd that has been restored does not answer a token
            // that is newer than its snapshot.
            self.session = Session::LoggedOut;
            self.endpoints.rotate_left(1);
        }
        Err(errors.join(", and ").replace(char::is_control, " "))
    }

    fn transact_at_first(&mut self, request: &Value) -> Result<Value, Failure> {
        if !matches!(self.session, Session::LoggedOut) {
            match self.post("kv/txn", request, TIMEOUT) {
                // The token may have expired, or authentication may have been turned on or off.
                Err(Failure::Refusal(_)) if self.login.is_some() => {}
                reply => return reply,
            }
        }
        self.session = Session::LoggedOut;
        self.session = self.log_in()?;
        self.post("kv/txn", request, TIMEOUT)
    }

    fn log_in(&self) -> Result<Session, Failure> {
        let Some(Login { user, password }) = &self.login else { return Ok(Session::Anonymous) };
        let request = json!({"name": user, "password": password});
        match self.post("auth/authenticate", &request, LOGIN_TIMEOUT) {
            Ok(reply) => match reply["token"].as_str() {
                Some(token) => Ok(Session::Token(token.into())),
                None => Err(Failure::Refusal(NOT_ETCD.into())),
            },
            Err(Failure::Refusal(reason)) if reason.contains("authentication is not enabled") => {
                Ok(Session::Anonymous)
            }
            Err(failure) => Err(failure),
        }
    }

    fn post(&self, method: &str, request: &Value, timeout: Duration) -> Result<Value, Failure> {
        let post = self.agent.post(format!("{}/v3/{method}", self.endpoints[0].0));
        let limits = post.config().timeout_connect(Some(TIMEOUT)).timeout_global(Some(timeout));
        let mut post = limits.build();
        if let Session::Token(token) = &self.session {
            post = post.header("Authorization", token);
        }
        let silence = |error: ureq::Error| Failure::Silence(error.to_string());
        let mut reply = post.send(request.to_string()).map_err(silence)?;
        let body =
            reply.body_mut().with_config().limit(MAX_REPLY).read_to_vec().map_err(silence)?;
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        if reply.status().is_success() {
            return Ok(json);
        }
        // What fails before it reaches the gateway is answered in plain text.
        let reason = match json["message"].as_str().or(json["error"].as_str()) {
            Some(message) => message.to_owned(),
            None => format!("{} ({})", String::from_utf8_lossy(&body).trim(), reply.status()),
        };
        Err(Failure::Refusal(reason.trim().chars().take(300).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_taken_as_people_write_them() {
        for text in ["https://e1:2379", "https://e1:2379/", " https://e1:2379 ", "HTTPS://e1:2379"]
        {
            assert_eq!(text.parse(), Ok(Endpoint("https://e1:2379".into())));
        }
        for text in ["", "e1:2379", "ftp://e1", "http://e1/v3", "http://me:secret@e1", "http://"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
