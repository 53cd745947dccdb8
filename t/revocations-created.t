#!/usr/bin/env perl

# A list that revoke or sync had to create adds to the one in force, until the next reload.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;

sub created {
    my ($id, @viewers) = @_;
    return join '', "# Created by signed-urls. nginx adds this list to the one in force until its next reload.\n",
        sprintf("# id: %032x\n", $id), map {"viewer $_\n"} @viewers;
}

my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;', expected => 'exited on signal 9');
$t->write('policy.yaml' => "{ revocations: revoked, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }", revoked => "viewer ann\n");
$t->start(<<"END");
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    $SHOW
    location / { empty_gif; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
}
END
wait_for('both workers', sub { $t->workers == 2 });

sub notices { return scalar(() = $t->log =~ /revoked was created anew/g) }

unlink $t->dir . '/revoked';
logs($t, qr/no such file/, 'the list is missing');
rename_over($t, revoked => created(1, qw(ann bob cat)));
revoked_are($t, 'ann bob cat', 'a created list takes effect');
logs($t, qr/\[error\].*revoked was created anew by signed-urls.* earlier entries \(1\) stay in force only until the next reload/, 'the log says so');
is metrics($t)->{revocations}, 3, 'an entry that is in both lists counts once';

rename_over($t, revoked => created(1, 'bob'));
revoked_are($t, 'ann bob', 'deleting a line lifts it only if the earlier list lacked it');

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
logs($t, qr/earlier entries \(2\)/, 'and is logged');

ok $t->reload, 'a reload';
revoked_are($t, 'dan', 'leaves only what the file says');
rename_over($t, revoked => created(2, 'bob'));
revoked_are($t, 'bob', 'a marked list that nginx started with is edited like any other');
is notices(), 2, 'with no message';

rename_over($t, revoked => created(3, 'cat'));
revoked_are($t, 'bob cat', 'a third creation adds');
rename_over($t, revoked => "viewer dan\n");
revoked_are($t, 'dan', "the user's own list replaces everything");

$t->stop;
done_testing;
