#!/usr/bin/env perl

# With "watch", a withdrawn key never comes back, whatever happens to nginx's processes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Watch;

my %FILES  = ('policy.yaml' => $ONE_KEY, key => 'first-secret');
my $KILLED = 'exited on signal 9';

sub withdraw_first_key {
    my ($t) = @_;
    $t->write(key => 'second-secret');
    return everywhere($t, signed_with('first-secret'), 'bad_signature', 'the first key is withdrawn');
}

# Returns the worker that follows the files, which is the one that logs a fault.
sub make_faulty {
    my ($t) = @_;
    $t->write('policy.yaml' => 'default: [');
    logs($t, qr/last good version/, 'the policy is faulty');
    return ($t->log =~ /(\d+)#\d+: .*last good version/)[0];
}

subtest 'a worker that replaces a killed one' => sub {
    my $t = watching(\%FILES, workers => 1, expected => $KILLED);
    withdraw_first_key($t);
    kill_workers($t);
    $t->verdict_is(signed_with('first-secret'), 'bad_signature', 'its first request does not get the key that the master read');
    $t->verdict_is(signed_with('second-secret'), 'valid', 'but the current one');
    $t->stop;
};

subtest 'a worker that starts while the files are faulty' => sub {
    my $t = watching(\%FILES, expected => $KILLED);
    withdraw_first_key($t);
    my $watcher = make_faulty($t);
    kill_workers($t, grep { $_ != $watcher } $t->workers);
    everywhere($t, signed_with('second-secret'), 'valid', 'gets the last good version from the others');
    everywhere($t, signed_with('first-secret'), 'bad_signature', 'and not the withdrawn key');

    pause($watcher);
    $t->write('policy.yaml' => $ONE_KEY, key => 'third-secret');
    logs($t, qr/no longer faulty/, 'another worker takes over from a stopped one');
    is count_in_log($t, qr/last good version/), 1, 'and does not log the fault again';
    resume($watcher);
    everywhere($t, signed_with('third-secret'), 'valid', 'both have the new version');
    $t->stop;
};

subtest 'a stopped worker' => sub {
    my $t = watching(\%FILES);
    my $connection = $t->connect;
    my $worker     = $connection->request(@{ signed_with('first-secret') })->{'x-worker'};
    pause($worker);
    $t->write(key => 'second-secret');
    logs($t, qr/a new version/, 'the other worker publishes a change');
    print { $connection->{socket} } 'GET ', signed_with('first-secret')->[0], " HTTP/1.1\r\nHost: a\r\n\r\n";
    # A worker trusts its version for a second after it has last run.
    Time::HiRes::sleep(1.1);
    resume($worker);
    is $connection->read_response('GET')->{'x-status'}, 'bad_signature', 'a request that has waited for it gets the new version';
    $t->stop;
};

subtest 'all workers are stopped' => sub {
    my $t = watching({ 'policy.yaml' => $TENANTS, 'keys/a' => 'secret-of-a' }, workers => 1);
    my ($connection, $link) = ($t->connect, signed_with('secret-of-a', 'a'));
    is $connection->request(@$link)->{'x-status'}, 'valid', 'a key works';
    pause($t->workers);
    unlink $t->dir . '/keys/a';
    print { $connection->{socket} } "GET $link->[0] HTTP/1.1\r\nHost: a\r\n\r\n";
    # The change has to settle, and the worker has to notice that it was stopped.
    Time::HiRes::sleep(1.2);
    resume($t->workers);
    is $connection->read_response('GET')->{'x-status'}, 'denied', 'the first request afterwards waits until it is withdrawn';
    $t->stop;
};

subtest 'a worker that is shutting down' => sub {
    my $t = watching({ %FILES, 'html/big/a' => 'x' x (32 << 20) }, workers => 1, http => server('location /big/ { }'));
    $t->request(cloudflare(path => '/big/a', secret => 'first-secret'), midway => sub {
        kill HUP => $t->pid;
        logs($t, qr/gracefully shutting down/, 'the old worker has a download to finish');
        make_faulty($t);
        $t->write('policy.yaml' => $ONE_KEY);
        logs($t, qr/no longer faulty/, 'the policy is repaired');
    });
    is count_in_log($t, qr/last good version/), 1, 'only the new worker logs the fault';
    $t->stop;
};

subtest 'a reload in the middle of a change' => sub {
    my $t = watching(\%FILES);
    $t->write(key => 'second-secret');
    ok $t->reload, 'the reload succeeds';
    wait_for('both workers', sub { $t->workers == 2 });
    $t->verdict_is(signed_with('second-secret'), 'valid', 'the new workers have the new key');
    $t->write(key => 'third-secret');
    everywhere($t, signed_with('third-secret'), 'valid', 'and go on watching');
    $t->stop;
};

subtest 'a binary upgrade that is taken back' => sub {
    my $t = SignedUrls::Nginx->new->write(%FILES)->configure(server() =~ s/ reuseport//r);
    # nginx upgrades only as a daemon, and starts the new binary by the path that it was started with.
    $t->write('nginx.conf' => slurp($t->dir . '/nginx.conf') =~ s/daemon off;//r);
    $t->{binary} = succeed('sh', '-c', 'command -v "$0"', $t->{binary}) =~ s/\n//r;
    succeed($t->command);
    my $master = sub { wait_for('a master', sub { -s $t->dir . '/nginx.pid' }); slurp($t->dir . '/nginx.pid') + 0 };
    my $signal = sub {
        my ($name, $pid, $workers) = @_;
        kill $name => $pid;
        wait_for("$workers workers after $name", sub { $t->workers == $workers });
    };
    my $old = $master->();
    my $new;
    my $passed = eval {
        wait_for('a worker', sub { $t->workers == 1 });
        $signal->(USR2 => $old, 2);
        $new = $master->();
        $signal->(WINCH => $old, 1);
        withdraw_first_key($t);
        make_faulty($t);

        $signal->(HUP => $old, 2);
        $signal->(QUIT => $new, 1);
        $t->verdict_is(signed_with($_), 'denied', "the old master's new worker refuses $_") for qw(first-secret second-secret);
        logs($t, qr/this worker denies every request under \S+policy.yaml: its files are faulty/, 'and says why');
        $t->write('policy.yaml' => $ONE_KEY);
        becomes($t, signed_with('second-secret'), 'valid', 'until the files are good');
        $t->verdict_is(signed_with('first-secret'), 'bad_signature', 'the withdrawn key stays so');

        $signal->(WINCH => $old, 0);
        $t->write(key => 'third-secret');
        Time::HiRes::sleep(1.1);
        $signal->(HUP => $old, 1);
        $t->verdict_is(signed_with('second-secret'), 'bad_signature', 'a worker that starts after a gap reads good files first');
        1;
    };
    my $error = $@;
    kill TERM => grep {defined} $old, $new;
    die $error if !$passed;
    wait_for('nginx to stop', sub { !$t->workers });
};

subtest 'no thread can be started' => sub {
    my $t = watching(\%FILES, workers => 1, main => 'env RUST_MIN_STACK=' . (1 << 60) . ';', expected => 'no thread');
    withdraw_first_key($t);
    $t->stop;
};

subtest 'no master process' => sub {
    my $t = SignedUrls::Nginx->new(main => 'master_process off;')->write(%FILES)->start(server());
    $t->verdict_is(signed_with('first-secret'), 'valid', 'the first key works');
    $t->write(key => 'second-secret');
    becomes($t, signed_with('second-secret'), 'valid', 'the one process follows the files');
    $t->stop;
};

done_testing;
