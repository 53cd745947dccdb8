//! The events that count a request under `maxClients`, `maxStreams` and `maxUses`.
//!
//! A use is reserved on admission. It is given back if the response fails, is confirmed once the
//! headers of any other response are sent, and ends with the request.

use super::{Effect, Effects, Lifecycle, Location, ResponseHead, Server};
use crate::counts::{Counts, Reservation};
use crate::policy::admit::{Counting, ReservedUse};
use crate::policy::verdict::Verdict;
use crate::wire::reason::{CheckResult, Reason};

/// The uses that a request has reserved. It has more than one only if it has a link for each of
/// several policies.
#[derive(Default)]
pub(super) struct ReservedUses<'a> {
    newest: Option<&'a ReservedUse<'a>>,
    /// True once the headers of a response that spends the uses have been sent.
    are_confirmed: bool,
    /// True if the current location gets the client's own request, and not one for an error page or
    /// for an `X-Accel-Redirect`.
    has_client_request: bool,
    /// True if the upstream of an earlier location may have acted on the client's request.
    has_earlier_upstream_acted: bool,
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Returns true if the server must report [`Lifecycle::on_headers_sent`].
    #[inline]
    pub fn has_reserved_use(&self) -> bool {
        self.uses.newest.is_some()
    }

    /// Handles a response whose headers have passed all filters, so that its status is final.
    pub fn on_headers_sent(&mut self, server: &impl Server<'a>, effects: &mut Effects<'a, L>) {
        if !std::mem::replace(&mut self.uses.are_confirmed, true) {
            self.for_each_use(server, effects, |counts, reservation| counts.confirm(reservation));
        }
    }

    /// Returns the server's counts, with the uses that this request has reserved in them.
    #[inline]
    pub(super) fn counting<'s>(&self, server: &'s impl Server<'a>) -> Counting<'s>
    where
        'a: 's,
    {
        Counting { store: server.counts(), reserved: self.uses.newest, checks_clients: true }
    }

    /// Notes what the last location's upstream has done, before the next location can replace it.
    #[inline]
    pub(super) fn on_location_admitted(&mut self, server: &impl Server<'a>) {
        if self.has_reserved_use() {
            self.uses.has_earlier_upstream_acted = self.upstream_may_have_acted(server);
            self.uses.has_client_request = self.is_client_request(server);
        }
    }

    /// Counts a request that has been admitted with `verdict`. It fails if other requests have
    /// reached a limit since the check, or if there is no room.
    #[inline]
    pub(super) fn count(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        location: &'a L,
        verdict: &'a Verdict<'a>,
    ) -> CheckResult {
        if !verdict.is_counted() {
            return Ok(());
        }
        let request = server.request(Some(location), self.method);
        let Some(mut counted) = verdict.counted_request(request) else { return Ok(()) };
        let counts = self.counting(server).open_for(&mut counted)?;
        if let Some(reservation) = counts.add(&counted)? {
            let earlier = self.uses.newest;
            self.uses.newest = Some(server.alloc(|| ReservedUse { reservation, earlier }));
            self.uses.has_client_request = self.is_client_request(server);
            effects.push(Effect::ReportEnd);
        }
        Ok(())
    }

    /// Gives the uses back if a response is about to be sent that does not spend them. The client may
    /// try again as soon as it has that response.
    #[inline]
    pub(super) fn give_back_if_failed(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        head: &impl ResponseHead<'a>,
    ) {
        if !self.has_reserved_use() || self.uses.are_confirmed {
            return;
        }
        // An upstream's response to a CORS preflight is free, because no content goes either way.
        let has_no_content = head.status() == 204 || head.content_length() == Some(0);
        let is_preflight = self.method == b"OPTIONS" && has_no_content && !server.may_have_body();
        if is_preflight || !self.is_spent(server, Some(head.status())) {
            self.end_uses(server, effects, false);
        }
    }

    /// Ends the uses of a request that has ended. `sent_status` is the status of the headers that
    /// were sent, if any were.
    pub(super) fn finish_uses(
        &mut self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        sent_status: Option<usize>,
    ) {
        let is_spent = self.uses.are_confirmed || self.is_spent(server, sent_status);
        self.end_uses(server, effects, is_spent);
    }

    fn is_spent(&self, server: &impl Server<'a>, status: Option<usize>) -> bool {
        // Once an upstream has an upload, the client can still cause a failure: by leaving, by
        // sending one more byte, or with a `Range` header. The upload has then been made all the same.
        status.is_some_and(|status| status != 304 && status < 400)
            || self.method != b"GET" && self.upstream_may_have_acted(server)
    }

    fn upstream_may_have_acted(&self, server: &impl Server<'a>) -> bool {
        self.uses.has_earlier_upstream_acted
            || self.uses.has_client_request && server.upstream_may_have_acted()
    }

    fn is_client_request(&self, server: &impl Server<'a>) -> bool {
        server.method() == self.method && !server.has_error_status()
    }

    fn end_uses(&mut self, server: &impl Server<'a>, effects: &mut Effects<'a, L>, is_spent: bool) {
        self.for_each_use(server, effects, |counts, reservation| match is_spent {
            true => counts.finish(reservation),
            false => counts.give_back(reservation),
        });
        self.uses = ReservedUses::default();
    }

    #[cold]
    fn for_each_use(
        &self,
        server: &impl Server<'a>,
        effects: &mut Effects<'a, L>,
        change: impl Fn(&Counts, &Reservation) -> CheckResult,
    ) {
        let result = ReservedUse::all(self.uses.newest).try_for_each(|reservation| {
            change(&Counts::open(server.counts()).ok_or(Reason::NoStateFile)?, reservation)
        });
        if let Err(reason) = result {
            effects.push(Effect::LogUnrecordedResponse(reason));
        }
    }
}
