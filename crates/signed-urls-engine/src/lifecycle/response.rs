//! The events in which a response gets what its link provides: a grant, headers and a rate limit.

use super::{Admission, Effect, Effects, Lifecycle, Location, Pending, Server, State};
use crate::policy::verdict::Verdict;
use crate::wire::directory_redirect::keep_token_in_directory_redirect;

/// The status and headers of a response that is about to be sent.
pub trait ResponseHead<'a> {
    /// Returns the HTTP status code.
    fn status(&self) -> usize;

    /// Returns the length of the body, if it is known.
    fn content_length(&self) -> Option<usize>;

    /// Returns true if the body has a `Content-Encoding`.
    fn is_compressed(&self) -> bool;

    /// Returns true if the server can still send an error page in place of this response.
    fn can_be_replaced(&self) -> bool;

    /// Returns the `Location` if the response is a 301 that the server itself has generated.
    fn permanent_redirect_location(&self) -> Option<&'a [u8]>;

    /// Returns the `Location`, whether the server or an upstream has set it.
    fn location(&self) -> Option<&'a [u8]>;
}

/// What the server does with a response whose headers are ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponseAction {
    /// The server sends the response.
    Send,
    /// The server holds the headers back, collects the body, and reports it with
    /// [`Lifecycle::on_body`].
    Buffer,
    /// The server drops the response, and sends the error page for this status.
    Replace(u16),
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Handles the start of the content phase, when the final location has admitted the request. A
    /// session with `carrier: path` starts here, with a redirect.
    pub fn on_content(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
    ) -> Admission {
        match self.grant().and_then(Verdict::redirect) {
            Some(url) if !server.has_error_status() => {
                // `Location` is added as a plain header, because nginx would make an
                // `Effect::Redirect` absolute.
                effects.push(Effect::AddHeader("Location", url));
                Admission::Respond(302)
            }
            _ => Admission::Continue,
        }
    }

    /// Returns false if [`Lifecycle::on_response_headers`] would do nothing to a response with this
    /// status, as for a plain link. The server may then skip that event.
    #[inline]
    pub fn may_change_response(&self, status: usize) -> bool {
        let Pending { grant, headers, playlist, rate } = &self.pending;
        let is_pending =
            grant.is_some() || headers.is_some() || playlist.is_some() || rate.is_some();
        let has_refusal = self.unconfirmed_refusal.is_some() || self.refusal_redirect.is_some();
        is_pending
            || has_refusal
            || self.has_requested_whole_body
            || self.has_reserved_use()
            || status == 301
    }

    /// Applies the pending effects to a response whose headers are about to be sent. The server
    /// calls this twice if an error page replaces the response.
    #[inline]
    pub fn on_response_headers(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) -> ResponseAction {
        self.confirm_refusal(server, effects);
        self.give_back_if_failed(server, effects, head);
        // The signed headers come first, so that a grant's `Cache-Control` replaces a signed one.
        if let Some(verdict) = self.pending.headers {
            self.set_signed_headers(effects, verdict, head.status());
        }
        if let Some(verdict) = self.grant() {
            if let Some(cookie) = verdict.set_cookie() {
                effects.push(Effect::AddHeader("Set-Cookie", cookie));
            }
            if let Some(value) = verdict.cache_control() {
                effects.set_cache_control(value.as_bytes());
            }
        }
        if let Some(rate) = self.pending.rate {
            effects.push(Effect::LimitRate(rate));
        }
        let has_new_location = self.pending.playlist.is_some()
            && matches!(head.status(), 301..=303 | 307 | 308)
            && self.grant_redirect(server, effects, head);
        if !has_new_location
            && let Some(url) =
                head.permanent_redirect_location().and_then(|url| self.restore_token(server, url))
        {
            effects.push(Effect::SetHeader("Location", url));
        }
        self.start_playlist(server, effects, head)
    }

    /// Returns the verdict that starts or renews a session, once every access module has admitted
    /// the request.
    #[inline]
    fn grant(&self) -> Option<&'a Verdict<'a>> {
        self.pending.grant.filter(|_| self.state == State::Admitted)
    }

    fn set_signed_headers(
        &self,
        effects: &mut Effects<'a, L>,
        verdict: &Verdict<'a>,
        status: usize,
    ) {
        // A 304 counts, because a cache replaces the headers that it has stored with those of a 304.
        let is_content = self.state == State::Admitted && matches!(status, 200 | 206 | 304);
        for (name, value) in verdict.response_headers() {
            match name {
                // For an unsatisfiable `Range`, nginx sends a 416 with the headers of the 200.
                _ if !is_content => effects.push(Effect::WithdrawHeader(name, value)),
                // A signed `Expires` comes later in the list, so this does not remove it.
                "Cache-Control" => effects.set_cache_control(value),
                _ => effects.push(Effect::SetHeader(name, value)),
            }
        }
    }

    /// Returns `url` with the token put back, if `url` is the server's redirect from `/dir` to
    /// `/dir/`. The server builds that redirect from the path and query after the token has been
    /// removed.
    #[cold]
    fn restore_token(
        &self,
        server: &impl Server<'a, Location = L>,
        url: &'a [u8],
    ) -> Option<&'a [u8]> {
        let request = server.request(None, self.method);
        let without_token =
            self.path_token_removal().map_or(server.target(), |removal| removal.path);
        (without_token != request.target())
            .then(|| keep_token_in_directory_redirect(request, without_token, url))?
    }
}
