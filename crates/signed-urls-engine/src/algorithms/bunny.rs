//! Bunny's advanced tokens: `token=H&…&expires=E`, in the query or as `/bcdn_token=H&…/` in front
//! of the path. H signs SCOPE + E + IP + PARAMS, by SHA-256 after the secret or by HMAC-SHA256.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use ipnet::IpNet;

use super::prelude::*;
use super::{BIND_CLIENT_IP, PathShape};
use crate::token::path_token::Extent;
use crate::wire::bytes::Buffer;
use crate::wire::encoding::{form_decode, percent_decode, percent_encode};
use crate::wire::query::{is_named, join, name_and_value, pairs, value_of, without};

pub static SPEC: Spec =
    Spec { keys: SECRETS, options: &[BIND_CLIENT_IP], ..Spec::new("bunny", load) };

const PATH_TOKEN_PREFIX: &[u8] = b"bcdn_token=";
const MAX_PARAMS: usize = 256;

struct Bunny {
    hash_keys: Keys<KeyedHash>,
    mac_keys: Keys<Mac>,
    names: [Name; 4],
    binds_client: bool,
}

/// The link's parameters as (name, index, value), decoded and sorted by name. The index keeps
/// repeated names in the order in which they were sent.
struct Params<'a>(ArrayVec<(&'a [u8], usize, &'a [u8]), MAX_PARAMS>);

/// A function that decodes a parameter's name or value.
type Decoder = for<'a> fn(&'a dyn Request, &'a [u8]) -> &'a [u8];

const URL_DECODER: Decoder = |request, text| percent_decode(request, text);
const FORM_DECODER: Decoder = |request, text| form_decode(request, text);

fn load(section: &Section) -> Option<Box<dyn Algorithm>> {
    Some(Box::new(Bunny {
        binds_client: section.flag(&BIND_CLIENT_IP).unwrap_or(false),
        names: names(["token", "expires", "limit", "token_*"]),
        hash_keys: section.secrets(|secret| Ok(KeyedHash::new(Hash::Sha256, secret)))?,
        mac_keys: section.secrets(Mac::sha256)?,
    }))
}

impl Algorithm for Bunny {
    fn verify<'a>(&'a self, view: &View<'a>) -> VerifyResult<'a> {
        if in_path(view).is_none() && !view.params.has_token() {
            return Err(Reason::NoToken.into());
        }
        let in_path = in_path(view).unwrap_or_default();
        let sent = pairs(in_path).chain(pairs(view.url.query));
        // Some of Bunny's SDKs write a space as `+`, and others leave a plus as it is.
        let has_plus =
            sent.clone().any(|pair| pair.contains(&b'+') && value_of(pair, "token").is_none());
        any([false, true].into_iter().take(1 + usize::from(has_plus)), |plus_is_space| {
            let decode = if plus_is_space { FORM_DECODER } else { URL_DECODER };
            let mut params = Params(ArrayVec::new());
            params.read(view.request, sent.clone(), &self.names, decode)?;
            let mut claims = self.verify_params(view, &params)?;
            if !params.ignores_others() {
                let mut query = join(view.request, in_path, view.url.query);
                // A `+` that was signed as a plus must not be read as a space later.
                if has_plus && !plus_is_space {
                    query = percent_encode(view.request, query, |byte| byte != b'+');
                }
                claims = claims.with_signed_query(query);
            }
            if !in_path.is_empty() {
                // Some SDKs move the application's parameters into the token's segment.
                let params_from_path = if params.ignores_others() { b"" } else { in_path };
                let [query, params_from_path] = [view.url.query, params_from_path]
                    .map(|text| without(view.request, text, &self.names));
                claims.query = Some(join(view.request, query, params_from_path));
            }
            Ok(claims)
        })
    }

    fn params(&self) -> &[Name] {
        &self.names
    }

    #[cfg(feature = "tools")]
    fn sign(&self, signing: &SigningRequest) -> SignResult {
        let (request, expiry) = (signing.request, signing.expires.to_string());
        let prefix = signing.prefix()?.map(|prefix| percent_decode(request, prefix.as_bytes()));
        let mut added =
            prefix.map(|prefix| format!("&token_path={}", query_value(prefix))).unwrap_or_default();
        if let Some(codes) = signing.countries() {
            added += &format!("&token_countries={}", query_value(codes.join(",")));
        }
        let mut params = Params(ArrayVec::new());
        params.read(
            request,
            pairs(added.as_bytes()).chain(pairs(signing.query.as_bytes())),
            &self.names,
            URL_DECODER,
        )?;
        let signed = params.join(request, |_| true)?;
        let network = signing
            .bound_ip(self.binds_client)?
            .and_then(|address| candidate_networks(address).next());
        let address = network.map(octets).unwrap_or_default();
        let message = [
            Text(prefix.unwrap_or(signing.path.as_bytes())),
            Text(expiry.as_bytes()),
            Text(&address),
            Text(signed),
        ];
        let mac = signing.key(&self.mac_keys)?.material.sign(&message).base64_url_unpadded();
        let flags = if self.binds_client { "1-" } else { "" };
        Ok(signing.with_params(format_args!("token=HS256-{flags}{mac}{added}&expires={expiry}")))
    }

    fn capabilities(&self) -> Capabilities {
        let path_shape = Some(PathShape {
            segments: 1,
            min_len: PATH_TOKEN_PREFIX.len(),
            after_rule_path: false,
            matcher: |segment| segment.text.starts_with(PATH_TOKEN_PREFIX).then_some(Extent::Alone),
        });
        Capabilities { path_shape, ..Capabilities::signing_query(true) }
    }

    fn is_path_token(&self, _: &dyn Request, segment: &[u8], _: &[u8]) -> bool {
        segment.starts_with(PATH_TOKEN_PREFIX)
    }
}

impl Bunny {
    /// Verifies the link with one decoding of its parameters. The restrictions are read from the
    /// same decoding, so that they are the ones that were signed.
    fn verify_params<'a>(&'a self, view: &View<'a>, params: &Params<'a>) -> VerifyResult<'a> {
        let expiry = params.get("expires").unwrap_or_default();
        let expires = time::parse_ten_digits(expiry)?;
        let prefix = params.get("token_path");
        let rate = params
            .get("limit")
            .map(|limit| time::parse_decimal(limit).ok_or(malformed!("limit is not a number")))
            .transpose()?;
        let countries = ["token_countries", "token_countries_blocked"].map(|name| params.get(name));
        let lists = countries.map(Option::unwrap_or_default);
        if prefix.is_some_and(|prefix| !prefix.starts_with(b"/")) {
            return Err(malformed!("token_path does not start with /").into());
        }
        if !lists.iter().copied().flatten().all(|b| b.is_ascii_alphanumeric() || b", ".contains(b))
        {
            return Err(malformed!("the countries are not codes between commas").into());
        }
        if params.get("token_referer").is_some() {
            return Err(malformed!("token_referer is a limit that is not checked here").into());
        }

        let ignores_others = params.ignores_others();
        // Beside `token_ignore_params`, some of Bunny's SDKs sign the countries and some do not.
        let variants = 1 + usize::from(ignores_others && countries != [None, None]);
        let claims = any([false, true].into_iter().take(variants), |with_countries| {
            let signed = params.join(view.request, |name| match name {
                b"token" | b"expires" => false,
                b"token_countries" | b"token_countries_blocked" => {
                    !ignores_others || with_countries
                }
                _ => !ignores_others || matches!(name, b"token_ignore_params" | b"token_path"),
            })?;
            let scopes = view.url.signable_forms().take(if prefix.is_some() { 1 } else { 2 });
            any(scopes, |path| {
                self.verify_hash(
                    view,
                    params.get("token").unwrap_or_default(),
                    [prefix.unwrap_or(path), expiry, signed],
                )
            })
        })?;

        let rate =
            rate.filter(|&rate| rate > 0).map(|rate| u32::try_from(rate).unwrap_or(u32::MAX));
        let [allowed, blocked] = lists.map(|codes| (!codes.is_empty()).then_some(codes));
        let claims = claims.valid_through(view, expires);
        let claims = match prefix {
            Some(prefix) => claims.under_path(view, prefix)?,
            None => claims.for_signed_path(),
        };
        claims.with_rate(rate).country_in(view, allowed, blocked)
    }

    fn verify_hash<'a>(
        &'a self,
        view: &View<'a>,
        token: &[u8],
        [scope, expiry, params]: [&[u8]; 3],
    ) -> SignatureResult<'a> {
        let read = |text| Signature::from_base64(text, Hash::Sha256);
        // A digest may itself start with `HS256-` or `1-`, so a prefix counts only if a whole
        // digest follows it.
        let digest_after = |prefix: &[u8]| {
            token
                .strip_prefix(prefix)
                .filter(|digest| digest.len() >= 43)
                .and_then(|digest| read(digest).ok())
        };
        let (mac, has_address) = match (digest_after(b"HS256-1-"), digest_after(b"HS256-")) {
            (Some(mac), _) => (mac, true),
            (None, Some(mac)) => (mac, false),
            (None, None) => {
                let (hash, client) = (read(token)?, view.binding(self.binds_client)?);
                let message = [Secret, Text(scope), Text(expiry), Text(client.text), Text(params)];
                return Ok(self.hash_keys.verify(view, &message, &hash)?.bound_to(client.address));
            }
        };
        if has_address != self.binds_client {
            return Err(malformed!("the token and the policy's bindClientIp disagree").into());
        }
        if !self.binds_client {
            return self.mac_keys.verify(view, &[Text(scope), Text(expiry), Text(params)], &mac);
        }
        any(candidate_networks(view.bound_ip()?), |network| {
            let message = [Text(scope), Text(expiry), Text(&octets(network)), Text(params)];
            Ok(self.mac_keys.verify(view, &message, &mac)?.bound_to(Some(network)))
        })
    }
}

impl<'a> Params<'a> {
    fn read(
        &mut self,
        request: &'a dyn Request,
        pairs: impl Iterator<Item = &'a [u8]>,
        token_names: &[Name],
        decode: Decoder,
    ) -> CheckResult {
        for (index, pair) in pairs.filter(|pair| !pair.is_empty()).enumerate() {
            let (sent_name, value) = name_and_value(pair);
            let name = decode(request, sent_name);
            if is_named(name, token_names) && name != sent_name {
                return Err(malformed!("the name of a token parameter is percent-encoded"));
            }
            // In the digest, `+` is a base64 digit and never a space.
            let decode = if name == b"token" { URL_DECODER } else { decode };
            let param = (name, index, decode(request, value));
            self.0
                .try_push(param)
                .map_err(|_| malformed!("the link has more than 256 parameters"))?;
        }
        self.0.sort_unstable();
        let repeated = self
            .0
            .iter()
            .zip(self.0.iter().skip(1))
            .any(|(a, b)| a.0 == b.0 && is_named(a.0, token_names));
        if repeated { Err(Reason::RepeatedTokenParam) } else { Ok(()) }
    }

    fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|param| param.0 == name.as_bytes()).map(|param| param.2)
    }

    fn ignores_others(&self) -> bool {
        self.get("token_ignore_params") == Some(b"true")
    }

    /// Joins the signed parameters into PARAMS. The link is refused if different parameters could
    /// join to the same text, because a client could then hide a restriction, or move digits
    /// between the path, the time and the first name.
    fn join(
        &self,
        request: &'a dyn Request,
        is_signed: impl Fn(&[u8]) -> bool,
    ) -> CheckResult<&'a [u8]> {
        let signed = self.0.iter().filter(|param| is_signed(param.0));
        let mut joined = Buffer::new(
            request,
            signed.clone().map(|(name, _, value)| name.len() + value.len() + 2).sum(),
        );
        for (name, _, value) in signed {
            if name.iter().chain(*value).any(u8::is_ascii_control) {
                return Err(malformed!("a signed parameter holds a control byte"));
            }
            // After an `&`, text with a `=` would be read as a new parameter. Text without one can
            // only be the rest of a value.
            let could_hide_param = value.iter().skip_while(|&&b| b != b'&').any(|&b| b == b'=');
            if could_hide_param || name.iter().any(|b| b"&=".contains(b)) {
                return Err(malformed!("a signed parameter's & or = could hide another"));
            }
            if !joined.is_empty() {
                joined.push(b"&");
            } else if name.first().is_some_and(u8::is_ascii_digit) {
                return Err(malformed!("the first signed parameter's name starts with a digit"));
            }
            [name, b"=".as_slice(), value].iter().for_each(|part| joined.push(part));
        }
        Ok(joined.finish())
    }
}

/// Returns the token's parameters, if the token is in the path.
fn in_path<'a>(view: &View<'a>) -> Option<&'a [u8]> {
    let token = view
        .path_token
        .filter(|token| token.at == 0 && token.text.starts_with(PATH_TOKEN_PREFIX))?;
    token.text.strip_prefix(b"bcdn_")
}

/// Returns the networks that an HMAC token may be bound to: an IPv4 address or its /24, or an IPv6
/// /64.
fn candidate_networks(address: IpAddr) -> impl Iterator<Item = IpNet> {
    let lengths: &[u8] = match address {
        IpAddr::V4(v4) if v4.octets()[3] == 0 => &[24],
        IpAddr::V4(_) => &[32, 24],
        IpAddr::V6(_) => &[64],
    };
    lengths
        .iter()
        .flat_map(move |&length| IpNet::new(address, length))
        .map(|network| network.trunc())
}

fn octets(network: IpNet) -> ArrayVec<u8, 16> {
    match network.addr() {
        IpAddr::V4(address) => address.octets().into_iter().collect(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
