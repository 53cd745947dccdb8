//! Makes a link for a template.

use super::{Custom, Piece, Time, Times, Ttl};
use crate::algorithms::prelude::*;
use crate::token::signing::{Signed, cannot};
use crate::token::template::{Facts, Variable};
use crate::wire::encoding::query_value;
use crate::wire::query::join;
use crate::wire::url::Url;

impl Custom {
    pub(super) fn link_for(&self, order: &Order) -> SignResult {
        let (time, ttl) = match self.token.time {
            Time::Never => (None, None),
            Time::Issued(_, Ttl::Fixed(ttl)) => (Some(order.expires.saturating_sub(ttl)), None),
            Time::Issued(_, Ttl::In(_)) => {
                let issued = order.now.min(order.expires - 1);
                (Some(issued), Some(order.expires - issued))
            }
            _ => (Some(order.expires), None),
        };
        let time = time.map(|time| self.format.write(time)).unwrap_or_default();
        let ttl = ttl.map(|ttl| ttl.to_string()).unwrap_or_default();
        let mut link = Draft::new(order);
        for (variable, text) in [(self.token.time(), &time), (self.token.ttl(), &ttl)] {
            variable.map_or(Ok(()), |variable| link.put(variable, text))?;
        }

        let request = order.request;
        let (url, _) = Url::new(request, link.path.as_bytes(), b"");
        let facts = Facts {
            request,
            path: url.path,
            uri: url.served,
            query: join(request, order.query.as_bytes(), link.params.as_bytes()),
            base_url: None,
            client: order.bound_ip(self.signs.client)?,
        };
        for piece in &self.template {
            match piece {
                Piece::Variable(Variable::Host | Variable::BaseUrl) => drop(order.origin()?),
                Piece::Variable(Variable::Server(name)) if request.variable(name).is_none() => {
                    return cannot(format!("only nginx knows ${name}; give --var {name}=VALUE"));
                }
                _ => {}
            }
        }
        let message = self.message(&facts, Times { time: time.as_bytes(), ttl: ttl.as_bytes() })?;
        let signature = (self.write)(&order.key(&self.keys)?.material.sign(&message));
        drop(message);

        // Where the query is signed, some verifiers want the signature after all the rest.
        link.is_prepending = !self.signs.query;
        match self.token.time {
            Time::Behind => link.put(&self.token.signature, &format!("{signature},{time}"))?,
            _ => link.put(&self.token.signature, &signature)?,
        }
        Ok(link.finish(order))
    }
}

/// A link while the parts of its token are put into it.
struct Draft {
    path: String,
    params: String,
    is_prepending: bool,
    rest: Signed,
}

impl Draft {
    fn new(order: &Order) -> Self {
        Self {
            path: order.path.into(),
            params: String::new(),
            is_prepending: false,
            rest: String::new().into(),
        }
    }

    /// Makes `variable` hold `text`. One that nginx.conf takes from the path stands there by name.
    fn put(&mut self, variable: &Variable, text: &str) -> SignResult<()> {
        let encoded = query_value(text).replace("%2C", ",").replace("%3A", ":");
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
            Variable::Server(name)
                if variable.is_opaque() && self.path.contains(&format!("${name}")) =>
            {
                self.path = self.path.replacen(&format!("${name}"), &encoded, 1);
                self.rest.variables.push((name.to_string(), text.into()));
            }
            Variable::Server(name) if variable.is_opaque() => {
                return cannot(format!(
                    "only nginx.conf says where ${name} stands; write ${name} at that place in the URL's path"
                ));
            }
            _ => return cannot("its token stands in neither the query, a cookie nor the path"),
        }
        Ok(())
    }

    fn finish(self, order: &Order) -> Signed {
        Signed { url: order.url_with(&self.path, &self.params), ..self.rest }
    }
}
