//! The `from` option, which lists the parts of a request that may carry a token.

use super::view::View;
#[cfg(feature = "tools")]
use super::{
    signing::{SignResult, sign_error},
    signing_request::SigningRequest,
};
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::wire::cookies::Values;
use crate::wire::query::Name;
use crate::wire::reason::CheckResult;

pub const FROM: OptionSpec = OptionSpec::new(
    "from",
    Kind::List,
    "Where the token may be, in order: query, cookie, header. Default: [query, cookie] for akamai, [query] for jwt.",
);

/// A part of a request that may carry a token.
#[derive(Clone, Copy, PartialEq)]
pub enum TokenSource {
    Query,
    Cookie,
    Header,
}

/// The sources in which a protection looks for tokens, in the order in which they are tried.
pub struct TokenSources {
    sources: Vec<TokenSource>,
    /// The name of both the query parameter and the cookie.
    name: [Name; 1],
}

impl TokenSources {
    /// Reads `from`, ignoring duplicates. `default` applies if the option is absent.
    pub fn read(section: &Section, name: Name, default: &[TokenSource]) -> Self {
        let configured = section.non_empty_list(&FROM, |source| {
            match source.trim().to_ascii_lowercase().as_str() {
                "query" => Ok(TokenSource::Query),
                "cookie" => Ok(TokenSource::Cookie),
                "header" => Ok(TokenSource::Header),
                _ => Err("each must be one of query, cookie, header".into()),
            }
        });
        let mut sources = Vec::new();
        for &source in configured.as_deref().unwrap_or(default) {
            if !sources.contains(&source) {
                sources.push(source);
            }
        }
        Self { sources, name: [name] }
    }

    pub fn name(&self) -> &str {
        &self.name[0]
    }

    /// Returns the query parameter's name, if the query is a source. The parameter is removed from
    /// the URL even if a token from another source decides the request.
    pub fn params(&self) -> &[Name] {
        if self.sources.contains(&TokenSource::Query) { &self.name } else { &[] }
    }

    /// Returns each source with its tokens, as the client sent them. `in_headers` finds the tokens
    /// in the request's headers.
    pub fn tokens<'a>(
        &self,
        view: &View<'a>,
        in_headers: impl Fn() -> Values<'a>,
    ) -> CheckResult<impl Iterator<Item = (TokenSource, Values<'a>)>> {
        let [in_query] = if view.params.has_token() { view.params.sent()? } else { [None] };
        Ok(self.sources.iter().map(move |&source| {
            let tokens = match source {
                TokenSource::Query => in_query.into_iter().collect(),
                TokenSource::Cookie => view.cookies(&self.name).into_iter().flatten().collect(),
                TokenSource::Header => in_headers(),
            };
            (source, tokens)
        }))
    }

    /// Returns a link that carries `token`, in the query if that is a source, or else in a cookie.
    #[cfg(feature = "tools")]
    pub fn link(&self, signing: &SigningRequest, token: &str) -> SignResult {
        let pair = format!("{}={token}", self.name());
        if self.sources.contains(&TokenSource::Query) {
            Ok(signing.with_params(pair))
        } else if self.sources.contains(&TokenSource::Cookie) {
            Ok(signing.with_cookie(pair))
        } else {
            sign_error("a link cannot carry a header; add query or cookie to from")
        }
    }
}
