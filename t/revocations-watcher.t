#!/usr/bin/env perl

# Revocation goes on when the worker that watches the lists is in trouble.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Carp qw(croak);
use Fcntl qw(F_SETLEASE F_WRLCK);
use Test::More;
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;

my $SERVER = <<"END";
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    $SHOW
    location / { empty_gif; }
    location /other/ { signed_urls_config other.yaml; empty_gif; }
}
END

sub policy { return "{ revocations: $_[0], default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }" }

sub start {
    my (@options) = @_;
    my $t = SignedUrls::Nginx->new(@options);
    $t->write('policy.yaml' => policy('revoked'), 'other.yaml' => policy('other'), revoked => "viewer ann\n", other => '');
    # nginx would wait to see whether a new file is complete.
    utime 0, 0, map { $t->dir . "/$_" } qw(revoked other);
    return $t->start($SERVER);
}

sub link_of { return jwt('/a', sub => $_[0]) }

# Uses up the only worker's descriptors, and changes the list in both ways meanwhile.
sub follows_without_descriptors {
    my ($t) = @_;
    my $kept   = $t->connect;
    my $status = sub { $kept->request(link_of($_[0]))->{'x-status'} };
    is $status->('bob'), 'valid', 'a link works';
    limit($t->workers, nofile => 50);
    my @idle = map { $t->connect } 1 .. 60;
    logs($t, qr/accept4?\(\) failed \(24:/, 'the worker has no descriptor left');
    append($t, revoked => "viewer bob\n");
    wait_for('the appended line', sub { $status->('bob') eq 'revoked' });
    is $status->('ann'), 'revoked', 'an appended line is added';
    rename_over($t, revoked => "viewer cat\n");
    wait_for('the new file', sub { $status->('ann') eq 'valid' });
    is $status->('cat'), 'revoked', 'a new file takes effect';
    unlike $t->log, qr/cannot read/, 'no read has failed';
    # nginx logs an alert of its own if it quits while it has paused accepting.
    @idle = ();
    $t->verdict_is(link_of('cat'), 'revoked', 'new connections are served again');
    return;
}

my $NO_DESCRIPTOR = 'Too many open files';

subtest 'no descriptor left' => sub {
    my $t = start(expected => $NO_DESCRIPTOR);
    follows_without_descriptors($t);
    $t->stop;
};

subtest 'no thread, and no descriptor either' => sub {
    # A process limit does not bind root, but a stack of this size fails for every user.
    my $t = start(main => 'env RUST_MIN_STACK=' . (1 << 60) . ';', expected => "$NO_DESCRIPTOR|no thread");
    logs($t, qr/\[alert\].*no thread to read the revocations: .*reads them between requests/, 'the log says so');
    follows_without_descriptors($t);
    $t->stop;
};

subtest 'a stopped worker' => sub {
    my $t = start(main => 'worker_processes 2;');
    wait_for('both workers', sub { $t->workers == 2 });
    my $first = watcher_of($t, 'revoked');
    my ($second) = grep { $_ != $first } $t->workers;
    pause($first);
    append($t, revoked => "viewer bob\n");
    revoked_are($t, 'ann bob', 'the other worker takes over');
    rename_over($t, revoked => "viewer cat\n");
    revoked_are($t, 'cat', 'and replaces the table');

    resume($first);
    pause($second);
    $t->verdict_is(link_of('cat'), 'revoked', 'the continued worker uses the new table at once');
    $t->verdict_is(link_of('ann'), 'valid',   'and has not brought its own back');
    append($t, revoked => "viewer dan\n");
    revoked_are($t, 'cat dan', 'it can take over in turn');

    pause($first);
    rename_over($t, revoked => "viewer bob\n");
    # nginx trusts its tables for a second after they were last checked.
    Time::HiRes::sleep(1.1);
    my $waiting = $t->connect;
    print { $waiting->{socket} } 'GET ', link_of('bob'), " HTTP/1.1\r\nHost: a\r\n\r\n";
    resume($first);
    is $waiting->read_response('GET')->{'x-status'}, 'revoked', 'after all workers were stopped, the first request waits for the list';
    resume($second);
    $t->stop;
};

subtest 'the only worker is stopped, with a request waiting' => sub {
    my $t          = start();
    my $connection = $t->connect;
    is $connection->request(link_of('bob'))->{'x-status'}, 'valid', 'a link works';
    my ($worker) = $t->workers;
    pause($worker);
    rename_over($t, revoked => "viewer bob\n");
    Time::HiRes::sleep(1.1);
    print { $connection->{socket} } 'GET ', link_of('bob'), " HTTP/1.1\r\nHost: a\r\n\r\n";
    resume($worker);
    is $connection->read_response('GET')->{'x-status'}, 'revoked', 'it is refused, though nginx handles it before any timer';
    $t->stop;
};

subtest 'a file that does not answer' => sub {
    my $t       = start();
    my $earlier = $t->connect;
    is $earlier->request(link_of('bob'))->{'x-status'}, 'valid', 'a link works';

    # Opening a file blocks while another process has a lease on it.
    local $SIG{IO} = 'IGNORE';
    open my $leased, '>>', $t->dir . '/other' or croak "other: $!";    ## no critic (RequireBriefOpen)
    wait_for('the lease', sub { fcntl $leased, F_SETLEASE, F_WRLCK });
    syswrite $leased, "viewer dan\n";
    logs($t, qr/\[error\].*cannot read \S+other: the file system does not answer; the last list stays/, 'the log names it');
    append($t, revoked => "viewer bob\n");
    revoked_are($t, 'ann bob', 'the other list is still followed');
    $t->verdict_is(jwt('/other/a', sub => 'dan'), 'valid', 'requests under the blocked list are answered');

    $earlier->request(link_of('cat'), headers => ['Connection: close']);
    is readline($earlier->{socket}), undef, 'the new thread keeps no connection open';
    close $leased or croak "other: $!";
    becomes($t, jwt('/other/a', sub => 'dan'), 'revoked', 'the list is read once it answers');
    $t->stop;
};

subtest 'a reload while a thread is blocked' => sub {
    my $t = start();
    local $SIG{IO} = 'IGNORE';
    open my $leased, '>>', $t->dir . '/other' or croak "other: $!";    ## no critic (RequireBriefOpen)
    wait_for('the lease', sub { fcntl $leased, F_SETLEASE, F_WRLCK });
    syswrite $leased, "viewer dan\n";
    logs($t, qr/the file system does not answer/, 'the thread is blocked');

    # The master process reads the new file, while the thread still waits for the old one. Linux
    # breaks a lease after 45 seconds.
    rename_over($t, other => '');
    my ($worker) = $t->workers;
    my $started = time;
    ok $t->reload, 'nginx reloads';
    cmp_ok time - $started, '<', 20, 'the old worker exits without waiting for the thread';
    like $t->log, qr/worker process $worker exited with code 0/, 'and exits normally';
    revoked_are($t, 'ann', 'the new worker has the lists');
    close $leased or croak "other: $!";
    $t->stop;
};

done_testing;
