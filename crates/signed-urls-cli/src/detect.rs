//! `signed-urls detect`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use signed_urls::{Detection, KeySource, UrlRequest};

use crate::arguments::RequestFlags;
use crate::{Outcome, REFUSED, now};

const SECRET_VARIABLE: &str = "SIGNED_URLS_SECRET";

#[derive(Args)]
#[command(after_help = "Exit status: 0 found; 1 no match; 2 anything else.")]
pub struct Detect {
    /// The file that holds the link's secret [default: the variable SIGNED_URLS_SECRET]
    #[arg(long, value_name = "FILE", conflicts_with = "public_key")]
    secret_file: Option<PathBuf>,
    /// The PEM public key or the JWK set, for cloudfront and jwt
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    /// A Cookie header; may be repeated
    #[arg(long, value_name = "HEADER")]
    cookie: Vec<String>,
    /// The address that the link was made for
    #[arg(long, value_name = "IP")]
    client_ip: Option<IpAddr>,
    #[command(flatten)]
    request: RequestFlags,
    /// One whole link that your application made; it may have expired
    url: OsString,
}

pub fn run(arguments: &Detect) -> Outcome {
    let key = match (&arguments.secret_file, &arguments.public_key) {
        (Some(path), _) => KeySource::SecretFile(path),
        (_, Some(path)) => KeySource::PublicKeyFile(path),
        _ if std::env::var_os(SECRET_VARIABLE).is_some() => KeySource::SecretEnv(SECRET_VARIABLE),
        _ => {
            let ways = format!("--secret-file, --public-key or the variable {SECRET_VARIABLE}");
            return Err(format!("give the link's key, in {ways}").into());
        }
    };
    let variables = arguments.request.variables.iter().map(|(name, _)| name.as_str());
    let variables: Vec<_> = variables.collect();
    match signed_urls::detect(&request(arguments)?, &variables, key, now())? {
        Detection::Found { policy, nginx } => {
            io::stdout().write_all(policy.as_bytes())?;
            io::stderr().write_all(nginx.as_bytes())?;
            Ok(ExitCode::SUCCESS)
        }
        Detection::NoMatch(report) => {
            io::stderr().write_all(report.as_bytes())?;
            Ok(ExitCode::from(REFUSED))
        }
    }
}

fn request(arguments: &Detect) -> Result<UrlRequest, &'static str> {
    let url = arguments.url.as_encoded_bytes().trim_ascii();
    if !url.starts_with(b"/") && !url.windows(3).take(8).any(|three| three == b"://") {
        return Err("a URL must start with http://, https:// or /");
    }
    let mut request = UrlRequest::new(url).with_client_ip(arguments.client_ip);
    if let Some(method) = &arguments.request.method {
        request = request.with_method(method);
    }
    for (name, value) in &arguments.request.header {
        request = request.with_header(name, value);
    }
    for (name, value) in &arguments.request.variables {
        request = request.with_variable(name, value);
    }
    for header in &arguments.cookie {
        let label = header.split_once(':').filter(|(name, _)| name.eq_ignore_ascii_case("cookie"));
        request = request.with_cookie(label.map_or(header.as_str(), |(_, value)| value));
    }
    Ok(request)
}
