#!/usr/bin/env perl

# A list that revoke or sync had to create adds to the one in force, until the next reload or restart.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;

sub created {
    my ($id, @viewers) = @_;
    return join '', "# Created by signed-urls. nginx adds this list to the one in force until its next reload.\n",
        sprintf("# id: %032x\n", $id), map {"viewer $_\n"} @viewers;
}

my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;', expected => 'exited on signal 9');
$t->write('policy.yaml' => "{ revocations: revoked, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }", revoked => "viewer ann\n");
$t->start($LIST_SERVER);
wait_for('both workers', sub { $t->workers == 2 });

sub notices { return scalar(() = $t->log =~ /revoked was created anew/g) }

sub retained { return metrics($t)->{revocations_retained} }

# A retained entry becomes an ordinary one within a second of being listed.
sub wait_a_second { return Time::HiRes::sleep(1) }

unlink $t->dir . '/revoked';
logs($t, qr/no such file/, 'the list is missing');
rename_over($t, revoked => created(1, qw(bob cat)) . 'viewer ann ' . (time + 9000) . "\n");
revoked_are($t, 'ann bob cat', 'a created list takes effect');
logs($t, qr/\[error\].*revoked was created anew by signed-urls.* that it lacks \(1\) stay in force only until the next reload or restart/,
    'an entry that it lists with an earlier expiry is retained');
is metrics($t)->{revocations}, 3, 'an entry that is in both lists counts once';
is retained(),                 1, 'the metrics count the retained entry';

wait_a_second();
rename_over($t, revoked => created(1, 'bob'));
revoked_are($t, 'ann bob', 'deleting a line does not lift a retained entry');

append($t, revoked => "viewer cat\n");
revoked_are($t, 'ann bob cat', 'an appended line takes effect');
my $watcher = watcher_of($t, 'revoked');
pause($watcher);
rename_over($t, revoked => created(1, 'bob'));
revoked_are($t, 'ann bob', 'the successor of a stopped worker tells the two lists apart');
resume($watcher);
kill_workers($t);
rename_over($t, revoked => created(1, 'cat'));
revoked_are($t, 'ann cat', 'and so do new workers');
is notices(), 1, 'the log has said it once';

rename_over($t, revoked => created(2, 'dan'));
revoked_are($t, 'ann cat dan', 'a second creation adds too, though nginx never found the file missing');
logs($t, qr/that it lacks \(2\)/, 'and is logged');

append($t, revoked => "viewer cat\n");
wait_for('the restored entry', sub { retained() == 1 });
wait_a_second();
rename_over($t, revoked => created(2, 'dan'));
revoked_are($t, 'ann dan', 'an entry that was put back in the file is undone by deleting its line');

my $conf = slurp($t->dir . '/nginx.conf');
ok !$t->write('nginx.conf' => "$conf\nno_such_directive;")->reload, 'a reload fails after the list was read';
unlike $t->log, qr/has lifted/, 'which lifts nothing';
ok $t->write('nginx.conf' => $conf)->reload, 'a reload';
revoked_are($t, 'dan', 'leaves only what the file says');
logs($t, qr/\[error\].*the reload has lifted the earlier revocations \(1\) that were not put back in \S+revoked/, 'the log says so');
is retained(), 0, 'nothing is retained any more';
kill_workers($t);
ok $t->reload, 'another reload';
rename_over($t, revoked => created(2, 'bob'));
revoked_are($t, 'bob', 'a marked list that nginx started with is edited like any other');
is notices(),                              2, 'with no message';
is scalar(() = $t->log =~ /has lifted/g), 1, 'only one worker has logged the lifted entry';

rename_over($t, revoked => created(3, 'cat'));
revoked_are($t, 'bob cat', 'a third creation adds');
rename_over($t, revoked => "viewer dan\n");
revoked_are($t, 'dan', "the user's own list replaces everything");
logs($t, qr/\[error\].*replacing the list has lifted the earlier revocations \(1\)/, 'the log counts the retained entry that it lacks');

rename_over($t, revoked => created(2, 'ann'));
revoked_are($t, 'ann', 'a marked list that was in force before replaces everything too');
logs($t, qr/\[error\].*revoked is a list that was in force earlier, so it has replaced/, 'the log says so');
is notices(), 3, 'and does not count as a creation';

rename_over($t, revoked => created(4, qw(ann bob)));
logs($t, qr/\[warn\].*revoked was created anew by signed-urls, and it has all of the earlier entries/, 'a complete new list is no error');

$t->stop;
done_testing;
