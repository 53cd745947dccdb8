//! `signed-urls sign`, which signs URLs from the command line or from standard input.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::Value;
use signed_urls_engine::revocation::Revocations;
use signed_urls_engine::tools::{LinkFields, signing_warnings};
use signed_urls_engine::{LoadOptions, Policy, Signing};

use crate::arguments::{RequestFlags, parse_seconds};
use crate::tenant::TenantFlag;
use crate::{CommandResult, EXIT_ERROR, now};

/// The maximum length of an input line. It is far more than any server accepts as a URL, and it
/// bounds memory use when the input has no line endings.
const MAX_LINE_LEN: usize = 1 << 20;

#[derive(Args)]
pub struct Sign {
    /// The YAML or JSON policy
    #[arg(long, value_name = "POLICY")]
    pub config: PathBuf,
    /// How long the link lasts: seconds, or a duration such as 15m or 7d
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = parse_seconds, conflicts_with = "expires")]
    pub ttl: u64,
    /// When the link expires
    #[arg(long, value_name = "UNIX")]
    pub expires: Option<u64>,
    /// When the link becomes valid; --ttl then counts from this time
    #[arg(long, value_name = "UNIX")]
    pub not_before: Option<u64>,
    /// The key to sign with, if not the first
    #[arg(long, value_name = "NAME")]
    pub key: Option<String>,
    /// Make the token good for every URL that starts with this, if the algorithm can
    #[arg(long, value_name = "URL")]
    pub prefix: Option<String>,
    /// Bind the link to this address
    #[arg(long, value_name = "IP")]
    pub client_ip: Option<IpAddr>,
    /// Make the link valid only in this country; may be repeated
    #[arg(long = "country", value_name = "CC", value_delimiter = ',', value_parser = parse_country)]
    pub countries: Vec<String>,
    /// Whom the link is for, in the field that the rule's viewer names
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    pub viewer: Option<String>,
    /// A claim of a JWT; VALUE is JSON or else text, and a NAME with dots nests; may be repeated
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = parse_claim)]
    pub claims: Vec<(String, Value)>,
    /// The private key, for cat, cloudfront, gcs, jwt and uri-signing
    #[arg(long, value_name = "FILE")]
    pub private_key: Option<PathBuf>,
    #[command(flatten)]
    pub tenant: TenantFlag,
    #[command(flatten)]
    pub request: RequestFlags,
    /// The URLs; without any, they are read from standard input, one a line
    #[arg(value_name = "URL")]
    pub urls: Vec<OsString>,
}

pub fn run(arguments: &Sign) -> CommandResult {
    // Signing does not need the revocation list, which may be long or exist only on another
    // machine.
    let policy = Policy::load_with(
        &arguments.config,
        &LoadOptions {
            reads_lists: false,
            tenant: arguments.tenant.name(),
            ..LoadOptions::default()
        },
    )?;
    policy.set_revocations(Revocations::none().into());
    let mut signer = Signer {
        policy,
        signing: signing_options(arguments)?,
        ttl: arguments.expires.is_none().then_some(arguments.ttl),
        not_before: arguments.not_before.unwrap_or(0),
        out: BufWriter::new(io::stdout().lock()),
        is_batch: arguments.urls.len() != 1,
        has_failed: false,
        printed_warnings: HashSet::new(),
    };
    if arguments.expires.is_some_and(|expires| expires < now()) {
        eprintln!("warning: --expires is in the past");
    }
    for (number, url) in (1..).zip(&arguments.urls) {
        signer.sign("URL", number, url.as_encoded_bytes())?;
    }
    if arguments.urls.is_empty() {
        signer.sign_lines(&mut BufReader::new(io::stdin()))?;
    }
    signer.out.flush()?;
    Ok(if signer.has_failed { ExitCode::from(EXIT_ERROR) } else { ExitCode::SUCCESS })
}

fn signing_options(arguments: &Sign) -> Result<Signing, String> {
    let mut signing = Signing::until(arguments.expires.unwrap_or_default());
    if let Some(name) = &arguments.key {
        signing = signing.with_key(name);
    }
    if let Some(prefix) = &arguments.prefix {
        signing = signing.with_prefix(prefix);
    }
    if let Some(address) = arguments.client_ip {
        signing = signing.with_client_ip(address);
    }
    if let Some(method) = &arguments.request.method {
        signing = signing.with_method(method);
    }
    for (name, value) in &arguments.request.header {
        signing = signing.with_header(name, value);
    }
    for (name, value) in &arguments.request.variables {
        signing = signing.with_variable(name, value);
    }
    if let Some(path) = &arguments.private_key {
        let pem = std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
        signing = signing
            .with_private_key(&pem)
            .map_err(|error| format!("{}: {error}", path.display()))?;
    }
    let fields = LinkFields {
        claims: arguments.claims.clone(),
        viewer: arguments.viewer.clone(),
        not_before: arguments.not_before,
        countries: arguments.countries.clone(),
    };
    Ok(fields.add_to(signing))
}

fn parse_country(text: &str) -> Result<String, &'static str> {
    let is_code = text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    is_code.then(|| text.to_ascii_uppercase()).ok_or("give a two-letter code, such as GB")
}

fn parse_claim(text: &str) -> Result<(String, Value), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.split('.').any(str::is_empty));
    let (name, value) = pair.ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

struct Signer<W> {
    policy: Policy,
    signing: Signing,
    /// The lifetime of a link in seconds, unless `--expires` was given. It is counted from when
    /// each URL is signed, so that a long-running process does not produce links that have already
    /// expired.
    ttl: Option<u64>,
    /// The time from which `ttl` counts, if that is later than now.
    not_before: u64,
    out: W,
    /// False if exactly one URL was given as an argument.
    is_batch: bool,
    has_failed: bool,
    /// The warnings printed so far. The set stays small, because a warning names a rule and a flag
    /// but no URL.
    printed_warnings: HashSet<String>,
}

impl<W: Write> Signer<W> {
    fn sign_lines(&mut self, input: &mut BufReader<impl Read>) -> io::Result<()> {
        let mut line = Vec::new();
        for number in 1.. {
            // Flush before a read that may block, because the caller may be waiting for the
            // previous result before it writes another URL.
            if input.buffer().is_empty() {
                self.out.flush()?;
            }
            line.clear();
            match input.take(MAX_LINE_LEN as u64).read_until(b'\n', &mut line)? {
                0 => break,
                MAX_LINE_LEN => {
                    return Err(io::Error::other(format!("line {number} is longer than 1 MiB")));
                }
                _ if line.contains(&0) => {
                    return Err(io::Error::other("the input is not UTF-8 text; UTF-16, perhaps"));
                }
                _ => {}
            }
            match line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line).trim_ascii() {
                [] => writeln!(self.out)?,
                url => self.sign("line", number, url)?,
            }
        }
        Ok(())
    }

    /// Signs one URL and prints the result. `label` and `number` identify the URL in an error. In a
    /// batch, a URL that cannot be signed produces an empty line, so that the output lines still
    /// match the input lines.
    fn sign(&mut self, label: &str, number: u64, url: &[u8]) -> io::Result<()> {
        let now = now();
        if let Some(ttl) = self.ttl {
            self.signing.set_expires(now.max(self.not_before).saturating_add(ttl));
        }
        match self.policy.sign(url, &self.signing, now) {
            Ok(signed) => {
                for warning in signing_warnings(&signed) {
                    if self.printed_warnings.insert(warning.clone()) {
                        eprintln!("warning: {warning}");
                    }
                }
                match signed.cookie() {
                    Some(cookie) => writeln!(self.out, "{}\t{cookie}", signed.url()),
                    None => writeln!(self.out, "{}", signed.url()),
                }
            }
            Err(error) => {
                self.has_failed = true;
                let position =
                    if self.is_batch { format!("{label} {number}: ") } else { String::new() };
                eprintln!(
                    "error: {position}cannot sign {}: {error}",
                    String::from_utf8_lossy(url).escape_debug()
                );
                if self.is_batch { writeln!(self.out) } else { Ok(()) }
            }
        }
    }
}
