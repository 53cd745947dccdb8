#!/usr/bin/env perl

# unrevoke through Redis. However the stream is read again, no later revocation is lifted, and none
# that was taken back returns.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

my ($STREAM, $end) = ('signed-urls:revocations', time + 900);
my $redis = SignedUrls::Redis->new->start;
my ($near, $far) = map { machine()->write('policy.yaml' => "revocations: list\ndefault: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub }") } 1, 2;

sub shared    { my ($action, @arguments) = @_; return succeed(command($near, $action), '--redis', $redis->url, @arguments) }
sub add       { my ($kind, $id, @more) = @_; return $redis->add('*', kind => $kind, id => $id, @more) }
sub record_of { return $_[0]->dir . '/.list.signed-urls-sync' }

# A file's time is coarse, and an entry's id has milliseconds, so this keeps a local change apart from the entries around it.
sub in_order { my ($change) = @_; Time::HiRes::sleep(0.02); $change->(); return Time::HiRes::sleep(0.02) }
sub revoke_on { my ($t, $viewer) = @_; return in_order(sub { succeed(command($t, 'revoke'), '--viewer', $viewer) }) }

sub restart {
    my ($t, $meanwhile) = @_;
    end($t->{sync}) if $t->{sync};
    $meanwhile->() if $meanwhile;
    start_sync($t, $redis->url);
    wait_for('sync to catch up', sub { said($t) =~ /up to date/ });
    return $t;
}

sub viewers { return join ', ', sort map { /^viewer (?!filler)(.*)/ } entries($_[0]) }

sub lists {
    my ($t, $wanted, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    wait_for("$name: $wanted", sub { viewers($t) eq $wanted });
    return is viewers($t), $wanted, $name;
}

# Starts a scenario with an empty stream, an empty list and no record.
sub afresh {
    return restart($far, sub { $redis->call('DEL', $STREAM); unlink record_of($far); $far->write(list => '') });
}

$_->start($LIST_SERVER) for map { restart($_) } $near, $far;
shared(qw(revoke --viewer ann --viewer bob));
revoke_on($far, 'cat');
revoked_are($far, 'ann bob cat', 'three viewers are revoked');
like shared(qw(unrevoke --viewer ann --viewer cat)), qr/^Redis at \S+ unrevoke viewer ann$/m, 'unrevoke says what it sent';
like $redis->entries, qr/ kind unrevoke-viewer id ann kind unrevoke-viewer id cat\z/, "the stream's fields";
revoked_are($_, 'bob', 'it lifts a shared and a local revocation') for $near, $far;
is viewers(restart($far)), 'bob', 'a restart brings back neither';
is viewers(restart(machine())), 'bob', 'nor does a new machine get them';
like run(command($near, 'unrevoke'), qw(--viewer bob))->{err}, qr/sync .* puts back an entry/, 'without Redis, unrevoke warns';
lists($near, 'bob', 'that sync puts the entry back');
end($near->{sync});
$_->stop for $near, $far;

revoke_on($far, 'ann');
is viewers(restart($far)), 'ann, bob', 'a later local revocation survives a restart';
unlike said($far), qr/kept/, 'since the record says that the unrevoke was applied';
is viewers(restart($far, sub { unlink record_of($far) })), 'ann, bob', 'and the loss of the record';
like said($far), qr/^warning: kept viewer ann, .* run unrevoke again/m, 'then with a warning';
is viewers(restart($far, sub { $far->write('.list.signed-urls-sync' => "signed-urls sync record 2\n") })), 'ann, bob', 'and a newer record';
like said($far), qr/damaged, or from a newer release/, 'which is reported';
unlink $far->dir . '/list';
lists($far, 'ann, bob', 'and the deletion of the list');
is viewers(restart(machine(list($far)))), 'ann, bob', 'and being copied to a new machine';
is viewers(restart($far, sub { unlink $far->dir . '/list'; revoke_on($far, 'cat') })), 'bob, cat', 'a list that revoke creates keeps its entry';
add('unrevoke-viewer', 'cat');
says($far, qr/cannot lift an entry that nginx retains/, 'sync says what it cannot lift there');

afresh();
add(viewer => $_) for qw(ann bob cat);
revoke_on($far, 'dan');
lists($far, 'ann, bob, cat, dan', 'before an outage');
wait_for('the record', sub { my $size = -s $far->dir . '/list'; slurp(record_of($far)) =~ /^list $size /m });
restart($far, sub {
    add('unrevoke-viewer', $_) for qw(ann bob cat dan eve);
    add(viewer => 'bob', until => $end);
    revoke_on($far, 'cat');
    in_order(sub { append($far, list => "viewer eve\n") });
});
is viewers($far), "bob $end, cat, eve", 'after it, what came before an unrevoke is lifted, and what came after stays';

afresh();
revoke_on($far, 'ann');
wait_for('the record', sub { slurp(record_of($far)) =~ /^list 11 /m });
restart($far, sub { succeed(command($far, 'unrevoke'), '--redis', $redis->url, qw(--viewer ann)); revoke_on($far, 'ann') });
is viewers($far), 'ann', 'a line that is removed and added again is not taken for the old one';

my $old_record = slurp(record_of($far));
add('unrevoke-viewer', 'ann');
lists($far, '', 'an unrevoke is applied');
restart($far, sub { $far->write('.list.signed-urls-sync' => $old_record); revoke_on($far, 'ann') });
is viewers($far), 'ann', 'a crash before it is recorded lifts nothing later';

afresh();
add(viewer => $_) for qw(ann bob);
lists($far, 'ann, bob', 'Redis saves a snapshot');
$redis->call('SAVE');
add('unrevoke-viewer', 'ann');
lists($far, 'bob', 'an entry is taken back');
$redis->stop;
$redis->start;
says($far, qr/stays as it is\n(?s:.*)up to date/, 'Redis returns with the snapshot');
is viewers($far), 'bob', 'and the entry does not';
$redis->call('DEL', $STREAM);
$redis->add('5-1', kind => 'viewer', id => 'ann');
is viewers(restart($far)), 'ann, bob', 'in a new stream, a revocation with a lower id counts';
$redis->add('5-2', kind => 'unrevoke-viewer', id => 'ann');
lists($far, 'bob', 'and so does an unrevoke');
add(viewer => 'ann');
$redis->call('XTRIM', $STREAM, 'MAXLEN', 1);
is viewers(restart($far)), 'ann, bob', 'trimming changes nothing';

afresh();
restart($far, sub {
    add($_, 'ann') for qw(viewer unrevoke-viewer);
    $redis->call('SAVE');
    add($_, 'ann') for qw(viewer unrevoke-viewer viewer);
});
lists($far, 'ann', 'a viewer is revoked for the third time');
$redis->stop;
$redis->start;
says($far, qr/stays as it is\n(?s:.*)up to date/, 'Redis returns to a snapshot that ends with the first unrevoke');
is viewers($far), 'ann', 'which does not lift the later revocation';

# sync reads a long stream in batches of 10,000, the most recent ones first.
afresh();
add(viewer => $_) for qw(ann bob);
lists($far, 'ann, bob', 'before a long outage');
restart($far, sub {
    $redis->add_viewers('filler-a', 12_000);
    add('unrevoke-viewer', $_) for qw(ann bob);
    $redis->add_viewers('filler-b', 12_000);
    add(viewer => 'bob', until => $end);
});
is viewers($far), "bob $end", 'an unrevoke in a long backlog leaves the revocation that follows it';
my $new = restart(machine());
is viewers($new), "bob $end", 'a new machine agrees';
unlike said($new), qr/removed/, 'and never lists what was taken back';
end($new->{sync});

afresh();
my $ID = '00112233445566778899aabb';
$near->write('policy.yaml' => "tenant: \$host\nrevocations: list\ndefault: { algorithm: deny }");
shared(qw(revoke --viewer 42 --link), $ID, '--tenant', $_) for qw(acme globex);
add(viewer => 42);
gets($far, 'viewer 42');
my @faulty = map { add(@$_) } ['unrevoke-viewer', 42, tenant => ''], ['unrevoke-link', 42], ['unrevoke-all', 42];
shared(qw(unrevoke --tenant acme --viewer 42 --link), $ID);
like $redis->entries, qr/ kind unrevoke-link id $ID tenant acme kind unrevoke-viewer id 42 tenant acme\z/, 'with a tenant, the kind is still one that release 0.2 skips';
lists($far, '42, 42 tenant=globex', "only that tenant's viewer is taken back");
is_deeply [grep {/^link/} entries($far)], ["link $ID tenant=globex"], "and only that tenant's link";
is_deeply [said($far) =~ /entry (\S+) takes nothing back/g], \@faulty, 'faulty entries are named';

mkdir $far->dir . '/.list.signed-urls-new';
add('unrevoke-viewer', 42);
says($far, qr/^error: cannot remove from/m, 'the list cannot be rewritten');
add(viewer => 'ann');
lists($far, '42, 42 tenant=globex, ann', 'new revocations still arrive');
rmdir $far->dir . '/.list.signed-urls-new';
lists($far, '42 tenant=globex, ann', 'and the unrevoke is applied once it can be');

done_testing;
