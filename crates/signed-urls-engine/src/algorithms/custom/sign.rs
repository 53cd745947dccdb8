//! Signs links for `custom` and `secure-link`.

use super::{Custom, Piece, Time, Times, Ttl};
use crate::algorithms::prelude::*;
use crate::token::signing::Signed;
use crate::token::template::{Variable, VariableInputs};
use crate::wire::query::{join, path_with_query};
use crate::wire::url::Url;

impl Custom {
    pub(super) fn sign_link(&self, signing: &SigningRequest) -> SignResult {
        match (&self.viewer, signing.viewer()) {
            (Some(Variable::DecodedArg(name)), Some(viewer)) => {
                self.sign_with_query(signing, signing.query_with(name, viewer)?)
            }
            (Some(Variable::Server(name)), Some(_)) => sign_error(format!(
                "its viewer is ${name}; give --var {name}=VALUE in place of --viewer"
            )),
            _ => self.sign_with_query(signing, signing.query),
        }
    }

    fn sign_with_query(&self, signing: &SigningRequest, query: &str) -> SignResult {
        let request = signing.request;
        // A ttl that nginx.conf sets is not written into the link.
        let given_ttl = match self.token.ttl() {
            Some(Variable::Server(name)) => request.variable(name),
            _ => None,
        };
        let (time, ttl) = match (&self.token.time, given_ttl) {
            (Time::Never, _) => (None, None),
            (_, Some(ttl)) => match time::parse_seconds(ttl) {
                Ok(ttl) => (Some(signing.expires.saturating_sub(ttl)), Some(ttl)),
                Err(_) => return sign_error("the variable of its ttl must be a number of seconds"),
            },
            (Time::Issued(_, Ttl::Fixed(ttl)), _) => {
                (Some(signing.expires.saturating_sub(*ttl)), None)
            }
            (Time::Issued(_, Ttl::Variable(_)), _) => {
                let issued = signing.now.min(signing.expires - 1);
                (Some(issued), Some(signing.expires - issued))
            }
            _ => (Some(signing.expires), None),
        };
        let time = time.map(|time| self.format.write(time)).unwrap_or_default();
        let ttl = ttl.map(|ttl| ttl.to_string()).unwrap_or_default();
        let mut link = LinkBuilder::new(signing.path, query);
        let ttl_variable = self.token.ttl().filter(|_| given_ttl.is_none());
        for (variable, text) in [(self.token.time(), &time), (ttl_variable, &ttl)] {
            variable.map_or(Ok(()), |variable| link.set_variable(variable, text))?;
        }

        self.require_variables(signing)?;
        let (url, _) = Url::new(request, link.path.as_bytes(), b"");
        let inputs = VariableInputs {
            request,
            path: url.path,
            uri: url.served,
            query: join(request, link.query.as_bytes(), link.params.as_bytes()),
            base_url: None,
            client: signing.bound_ip(self.signs.client)?,
        };
        let message =
            self.message(&inputs, Times { time: time.as_bytes(), ttl: ttl.as_bytes() })?;
        let signature = (self.encode_signature)(&signing.key(&self.keys)?.material.sign(&message));
        drop(message);

        // If the query is signed, some verifiers expect the signature to be the last parameter.
        link.is_prepending = !self.signs.query;
        match self.token.time {
            Time::AfterComma => {
                link.set_variable(&self.token.signature, &format!("{signature},{time}"))?
            }
            _ => link.set_variable(&self.token.signature, &signature)?,
        }
        Ok(link.finish(request))
    }

    /// Fails with the name of the first template variable that the signing request has no value
    /// for.
    fn require_variables(&self, signing: &SigningRequest) -> SignResult<()> {
        for variable in self.template.iter().filter_map(Piece::variable) {
            match variable {
                Variable::Host | Variable::BaseUrl => drop(signing.origin()?),
                Variable::Server(name) if signing.request.variable(name).is_none() => {
                    let header = if variable.is_header() { "--header, or " } else { "" };
                    return sign_error(format!(
                        "it signs ${name}; give {header}--var {name}=VALUE"
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// A link that the parts of its token are being added to.
struct LinkBuilder {
    path: String,
    query: String,
    /// The token's query parameters.
    params: String,
    /// True if the next parameter goes before the token's other parameters.
    is_prepending: bool,
    /// The cookie and the variables of the finished link.
    rest: Signed,
}

impl LinkBuilder {
    fn new(path: &str, query: &str) -> Self {
        Self {
            path: path.into(),
            query: query.into(),
            params: String::new(),
            is_prepending: false,
            rest: String::new().into(),
        }
    }

    /// Adds `text` to the link so that `variable` will have that value. If nginx.conf extracts the
    /// variable from the URL, the URL must contain `$name` as a placeholder.
    fn set_variable(&mut self, variable: &Variable, text: &str) -> SignResult<()> {
        // nginx's own modules read a time's `:` and `+`, and the comma before it, only if they are
        // not percent-encoded.
        let encoded = query_value(text).replace("%2C", ",").replace("%3A", ":");
        let encoded = if text.contains(':') { encoded.replace("%2B", "+") } else { encoded };
        match variable {
            Variable::Arg(name) => {
                let mut params = [std::mem::take(&mut self.params), format!("{name}={encoded}")];
                params.rotate_left(self.is_prepending.into());
                self.params = params.join("&").trim_matches('&').into();
            }
            Variable::Server(name) if name.starts_with("cookie_") => {
                let cookie = name.get("cookie_".len()..).unwrap_or_default();
                let before =
                    self.rest.cookie.take().map(|before| before + "; ").unwrap_or_default();
                self.rest.cookie = Some(format!("{before}{cookie}={text}"));
            }
            Variable::Server(name) if variable.is_opaque() => {
                if !replace_placeholder(&mut self.path, name, &encoded)
                    && !replace_placeholder(&mut self.query, name, &encoded)
                {
                    return sign_error(format!(
                        "only nginx.conf says where ${name} stands; write ${name} at that place in the URL"
                    ));
                }
                self.rest.variables.push((name.to_string(), text.into()));
            }
            _ => {
                return sign_error(
                    "its token stands in neither a parameter, a cookie nor the path",
                );
            }
        }
        Ok(())
    }

    fn finish(self, request: &dyn Request) -> Signed {
        let query = join(request, self.query.as_bytes(), self.params.as_bytes());
        let url =
            [request.base_url(), path_with_query(request, self.path.as_bytes(), query)].concat();
        Signed { url: String::from_utf8_lossy(&url).into(), ..self.rest }
    }
}

/// Replaces the first `$name` in `text` with `value`, and returns false if there is none. `name`
/// must be in lower case.
fn replace_placeholder(text: &mut String, name: &str, value: &str) -> bool {
    let (lower_case, written) = (text.to_ascii_lowercase(), format!("${name}"));
    let name_continues =
        |end| matches!(lower_case.as_bytes().get(end), Some(b'_' | b'a'..=b'z' | b'0'..=b'9'));
    let mut ranges =
        lower_case.match_indices(&written).map(|(index, _)| index..index + written.len());
    ranges
        .find(|range| !name_continues(range.end))
        .map(|range| text.replace_range(range, value))
        .is_some()
}
