//! The little of Tor's control protocol that an onion service needs, as in Tor's control-spec.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};
use ring::hmac;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::net::{Duplex, ProxyAddress, TorControl};

const REPLY_TIME: Duration = Duration::from_secs(20);
const MAX_REPLY_LEN: u64 = 16 << 10;
const COOKIE_LEN: usize = 32;

const TORS_PROOF: &[u8] = b"Tor safe cookie authentication server-to-controller hash";
const OUR_PROOF: &[u8] = b"Tor safe cookie authentication controller-to-server hash";

#[derive(Debug, thiserror::Error)]
pub(super) enum ControlError {
    #[error("it does not answer ({0}); start Tor, with its `ControlPort` set")]
    Silent(#[from] io::Error),
    #[error("it answers {0:?}")]
    Refused(String),
    #[error("it does not answer as Tor's control port does")]
    NotTor,
    #[error("it wants a password; give --tor-password-file")]
    NeedsPassword,
    #[error("it refuses the password; see --tor-password-file, or the node's `torpassword`")]
    WrongPassword,
    #[error("its cookie {0:?} cannot be read ({1}); put this user in Tor's group, often `debian-tor`")]
    Cookie(PathBuf, io::Error),
}

/// An onion service lasts as long as the connection that made it.
pub(super) struct Controller {
    stream: BufReader<Box<dyn Duplex>>,
    address: ProxyAddress,
    /// This machine, as Tor sees it. Tor may be in another container.
    pub(super) own_ip: IpAddr,
}

impl Controller {
    pub(super) async fn log_in(control: &TorControl) -> Result<Self, ControlError> {
        let opened = tokio::time::timeout(REPLY_TIME, control.address.open()).await;
        let (stream, own_ip) = opened.map_err(io::Error::from)??;
        let own_ip = own_ip.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let mut this = Self { stream: BufReader::new(stream), address: control.address.clone(), own_ip };
        let info = this.ask("PROTOCOLINFO 1").await?;
        let methods: Vec<_> = word_after(&info, "METHODS=").ok_or(ControlError::NotTor)?.split(',').collect();
        let cookie_file = info.split_once("COOKIEFILE=").and_then(|(_, rest)| unquote(rest));
        match (&control.password, cookie_file) {
            _ if methods.contains(&"NULL") => this.authenticate(&[]).await?,
            (Some(password), _) if methods.contains(&"HASHEDPASSWORD") => {
                this.authenticate(password.as_bytes()).await.map_err(|error| match error {
                    ControlError::Refused(_) => ControlError::WrongPassword,
                    other => other,
                })?;
            }
            // Plain COOKIE would send any file of 32 bytes to whatever listens there.
            (_, Some(path)) if methods.contains(&"SAFECOOKIE") => this.prove_cookie(path.into()).await?,
            _ if methods.contains(&"HASHEDPASSWORD") => return Err(ControlError::NeedsPassword),
            _ => return Err(ControlError::NotTor),
        }
        Ok(this)
    }

    async fn authenticate(&mut self, secret: &[u8]) -> Result<(), ControlError> {
        self.ask(format!("AUTHENTICATE {}", HEXLOWER.encode(secret)).trim_end()).await.map(drop)
    }

    async fn prove_cookie(&mut self, path: PathBuf) -> Result<(), ControlError> {
        let cookie = read_cookie(&path).await.map_err(|error| ControlError::Cookie(path, error))?;
        let nonce: [u8; 32] = rand::random();
        let reply = self.ask(&format!("AUTHCHALLENGE SAFECOOKIE {}", HEXLOWER.encode(&nonce))).await?;
        let bytes_of = |key| HEXLOWER_PERMISSIVE.decode(word_after(&reply, key)?.as_bytes()).ok();
        let (proof, tors_nonce) = bytes_of("SERVERHASH=").zip(bytes_of("SERVERNONCE=")).ok_or(ControlError::NotTor)?;
        let (message, key) = ([&cookie, &nonce[..], &tors_nonce].concat(), |it| hmac::Key::new(hmac::HMAC_SHA256, it));
        hmac::verify(&key(TORS_PROOF), &message, &proof).map_err(|_| ControlError::NotTor)?;
        self.authenticate(hmac::sign(&key(OUR_PROOF), &message).as_ref()).await
    }

    /// Tor's SOCKS port, as this machine reaches it.
    pub(super) async fn socks_port(&mut self) -> Result<Option<ProxyAddress>, ControlError> {
        // A filter in front of the control port may allow services and not this.
        let reply = match self.ask("GETINFO net/listeners/socks").await {
            Err(ControlError::Refused(_)) => return Ok(None),
            reply => reply?,
        };
        let listeners = reply.split('"').skip(1).step_by(2).filter_map(|text| text.parse().ok());
        Ok(listeners.filter_map(|listener| seen_from_here(listener, &self.address)).next())
    }

    /// Sends `port` of the service with this expanded Ed25519 key to `target`. Returns its name, without `.onion`.
    pub(super) async fn add_onion(
        &mut self,
        key: &[u8; 64],
        port: u16,
        target: SocketAddr,
    ) -> Result<String, ControlError> {
        let reply = self.ask(&format!("ADD_ONION ED25519-V3:{} Port={port},{target}", BASE64.encode(key))).await?;
        word_after(&reply, "ServiceID=").map(str::to_owned).ok_or(ControlError::NotTor)
    }

    pub(super) async fn has_circuits(&mut self) -> Result<bool, ControlError> {
        let reply = self.ask("GETINFO status/circuit-established").await?;
        Ok(word_after(&reply, "status/circuit-established=") == Some("1"))
    }

    /// The lines of a successful reply, without their codes.
    async fn ask(&mut self, command: &str) -> Result<String, ControlError> {
        let exchange = async {
            self.stream.get_mut().write_all(format!("{command}\r\n").as_bytes()).await?;
            let (mut limited, mut reply) = ((&mut self.stream).take(MAX_REPLY_LEN), String::new());
            loop {
                let mut line = String::new();
                if limited.read_line(&mut line).await? == 0 {
                    return Err(io::Error::other("it hung up").into());
                }
                match line.split_at_checked(4) {
                    Some(("250-", rest)) => reply.push_str(rest),
                    Some(("250 ", rest)) => return Ok(reply + rest),
                    _ if line.starts_with(['4', '5']) => {
                        return Err(ControlError::Refused(line.trim().chars().take(200).collect()));
                    }
                    _ => return Err(ControlError::NotTor),
                }
            }
        };
        tokio::time::timeout(REPLY_TIME, exchange).await.map_err(io::Error::from)?
    }
}

async fn read_cookie(path: &PathBuf) -> io::Result<Vec<u8>> {
    let file = tokio::fs::metadata(path).await?;
    if !file.is_file() || file.len() != COOKIE_LEN as u64 {
        return Err(io::Error::other(format!("it is not a file of {COOKIE_LEN} bytes")));
    }
    tokio::fs::read(path).await
}

/// `None` for a listener that only Tor's own machine can reach, if that is not ours.
fn seen_from_here(listener: ProxyAddress, control: &ProxyAddress) -> Option<ProxyAddress> {
    match (listener, control) {
        (ProxyAddress::Tcp(any), ProxyAddress::Tcp(control)) if any.ip().is_unspecified() => {
            Some(ProxyAddress::Tcp(SocketAddr::new(control.ip(), any.port())))
        }
        (listener, _) => (control.is_local() || !listener.is_local()).then_some(listener),
    }
}

fn word_after<'a>(reply: &'a str, key: &str) -> Option<&'a str> {
    reply.split_whitespace().find_map(|word| word.strip_prefix(key))
}

/// The quoted string that `text` begins with. Tor writes a byte outside ASCII as three octal digits.
fn unquote(text: &str) -> Option<String> {
    let (mut rest, mut bytes) = (text.strip_prefix('"')?.as_bytes(), Vec::new());
    loop {
        let (byte, after) = match rest {
            [b'"', ..] => return String::from_utf8(bytes).ok(),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), after)
            }
            [b'\\', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => return None,
        };
        bytes.push(byte);
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookies_path_is_read_as_tor_escapes_it() {
        assert_eq!(unquote(r#""/home/Zo\303\253/a \"b\" \\c" MORE"#).as_deref(), Some(r#"/home/Zoë/a "b" \c"#));
        assert_eq!([r#""unended"#, r#""unended\"#, "bare"].map(unquote), [None, None, None]);
    }

    #[test]
    fn a_socks_port_is_taken_only_where_this_machine_reaches_it() {
        let seen = |listener: &str, control: &str| {
            seen_from_here(listener.parse().unwrap(), &control.parse().unwrap()).map(|it| it.to_string())
        };
        assert_eq!(seen("0.0.0.0:9050", "10.21.22.10:9051").as_deref(), Some("10.21.22.10:9050"));
        assert_eq!(seen("127.0.0.1:9050", "unix:/run/tor/control").as_deref(), Some("127.0.0.1:9050"));
        assert_eq!(["127.0.0.1:9050", "unix:/run/tor/socks"].map(|it| seen(it, "10.21.22.10:9051")), [None, None]);
    }
}
