//! Computes the tags for one viewer's copy of a playlist, in the order in which they are written.

use arrayvec::ArrayVec;

use super::GrantIssuer;
use super::targets::{Span, Target, TargetTable};
use crate::crypto::hmac_sha256::{BATCH_SIZE, HmacSha256};
use crate::session::url_grant::{Role, Tag, TagContext, truncate_to_tag};

/// The tags of a sequence of targets. They are computed a few at a time, which takes about half as
/// long as computing each on its own.
pub struct Tags<'a, I> {
    issuer: &'a GrantIssuer<'a>,
    table: &'a TargetTable,
    targets: I,
    /// The tags that are computed and not yet taken, the next one last.
    ready: ArrayVec<Tag, BATCH_SIZE>,
    prefixes: ArrayVec<Prefix<'a>, { Role::COUNT }>,
}

/// The HMAC's states after the starts of a message that many targets of one role share.
struct Prefix<'a> {
    role: Role,
    /// The state after the header, the rule and the host.
    context: HmacSha256<'a>,
    /// The directory of the last target, and the state after that too.
    directory: (Span, HmacSha256<'a>),
}

impl<'a, I: Iterator<Item = (Role, &'a Target)>> Tags<'a, I> {
    pub fn new(issuer: &'a GrantIssuer<'a>, table: &'a TargetTable, targets: I) -> Self {
        Self { issuer, table, targets, ready: ArrayVec::new(), prefixes: ArrayVec::new() }
    }

    fn compute_batch(&mut self) -> Option<()> {
        let mut batch = ArrayVec::<HmacSha256, BATCH_SIZE>::new();
        while !batch.is_full()
            && let Some((role, target)) = self.targets.next()
        {
            batch.push(*self.state_after_directory(role, target.directory)?);
            batch.last_mut()?.update(self.table.text(target.rest));
        }
        HmacSha256::finish_batch(&mut batch, |hmac| self.ready.push(truncate_to_tag(&hmac)));
        self.ready.reverse();
        Some(())
    }

    fn state_after_directory(&mut self, role: Role, directory: Span) -> Option<&HmacSha256<'a>> {
        if !self.prefixes.iter().any(|prefix| prefix.role == role) {
            let GrantIssuer { key, header, rule_id, tenant, host, .. } = *self.issuer;
            let context = TagContext { header, rule_id, tenant, host }.start_for_role(key, role)?;
            self.prefixes.push(Prefix { role, context, directory: (Span::default(), context) });
        }
        let prefix = self.prefixes.iter_mut().find(|prefix| prefix.role == role)?;
        if prefix.directory.0 != directory {
            prefix.directory = (directory, prefix.context);
            prefix.directory.1.update(self.table.text(directory));
        }
        Some(&prefix.directory.1)
    }
}

impl<'a, I: Iterator<Item = (Role, &'a Target)>> Iterator for Tags<'a, I> {
    type Item = Tag;

    #[inline]
    fn next(&mut self) -> Option<Tag> {
        if self.ready.is_empty() {
            self.compute_batch()?;
        }
        self.ready.pop()
    }
}
