#!/usr/bin/env perl

# With "watch", tenants and their keys come and go with the files of a key directory.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Watch;

my %FILES = ('policy.yaml' => $TENANTS, 'keys/a' => 'secret-of-a', 'keys/b' => 'secret-of-b');

sub gauges { return join ' ', @{ metrics($_[0]) }{qw(tenants policy_faults)} }

subtest 'files are added, changed and deleted' => sub {
    my $t = watching({ %FILES, 'policy.yaml' => $TENANTS =~ s/keys/keys, session: { secret: session-secret }/r });
    my $cookie = cookie_of($t->request(cloudflare(path => '/tv/a.m3u8', secret => 'secret-of-a'), host => 'a'));
    my $segment = ['/tv/1.ts', host => 'a', cookie => $cookie];
    is gauges($t), '2 0', 'two tenants have a key';

    $t->write('keys/c' => 'secret-of-c', 'keys/a__2' => 'second-of-a', 'keys/b' => 'second-of-b');
    everywhere($t, signed_with("$_->[0]-of-$_->[1]", $_->[1]), 'valid', "@$_") for [qw(secret c)], [qw(second a)], [qw(second b)];
    $t->verdict_is(signed_with('secret-of-b', 'b'), 'bad_signature', 'an edit in place withdraws the old key');

    unlink $t->dir . '/keys/a';
    everywhere($t, signed_with('secret-of-a', 'a'), 'bad_signature', 'deleting a file withdraws its key');
    $t->verdict_is($segment, 'valid', 'the session goes on while the tenant has a key');
    unlink $t->dir . '/keys/a__2';
    everywhere($t, $segment, 'denied', 'and ends with the last one');

    $t->write('keys/c' => '', 'keys/b__1.bak' => 'secret-of-b');
    everywhere($t, signed_with('secret-of-c', 'c'), 'denied', 'a faulty file costs its key');
    logs($t, qr{\[warn\].*keys/$_}, "and is logged: $_") for 'c is not used: it is empty', 'b__1.bak is not used: it looks like a backup';
    like $t->log, qr/\[error\].*denied \(the tenant's key files are all faulty/, 'the refusal tells it from a missing one';
    $t->verdict_is(signed_with('secret-of-b', 'b'), 'bad_signature', 'a backup brings no key back');
    is gauges($t), '1 2', 'the faulty files are counted';

    $t->write('policy.yaml' => 'default: [');
    logs($t, qr/last good version/, 'the policy is faulty');
    $t->write('keys/d' => 'secret-of-d');
    everywhere($t, signed_with('secret-of-d', 'd'), 'valid', 'a tenant can still be added');
    is count_in_log($t, $_), 1, "logged once: $_" for 'c is not used', 'last good version';
    $t->stop;
};

subtest 'the tenant is removed from the policy' => sub {
    my $t = watching(\%FILES, http => server('root srv/$signed_urls_tenant;'));
    $t->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: shared-secret }');
    logs($t, qr/tenant: nginx.conf uses \$signed_urls_tenant, so only a reload can add or remove this/, 'an empty variable in root is not risked');
    $t->verdict_is(signed_with('shared-secret', 'a'), 'bad_signature', 'and the last good version stays');
    $t->stop;
};

subtest 'a tenant is added to a policy, with the variable in root' => sub {
    my $t = watching({ %FILES, 'policy.yaml' => 'default: { algorithm: cloudflare, secret: shared-secret }' }, http => server('root srv/$signed_urls_tenant;'));
    $t->write('policy.yaml' => $TENANTS);
    logs($t, qr/so only a reload can add or remove this/, 'the root does not change without a reload');
    $t->verdict_is(signed_with('shared-secret', 'a'), 'valid', 'and the last good version stays');
    $t->stop;
};

subtest 'a Kubernetes volume' => sub {
    my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;')->write('policy.yaml' => $TENANTS);
    mount_volume($t, 'keys', a => 'secret-of-a', b => 'secret-of-b');
    $t->start(server());
    everywhere($t, signed_with('secret-of-b', 'b'), 'valid', 'a key behind two links works');
    mount_volume($t, 'keys', a => 'second-of-a', c => 'secret-of-c');
    everywhere($t, signed_with('second-of-a', 'a'), 'valid',  'a changed key');
    everywhere($t, signed_with('secret-of-c', 'c'), 'valid',  'a new one');
    everywhere($t, signed_with('secret-of-b', 'b'), 'denied', 'a deleted one');
    is count_in_log($t, qr/is not used|last good/), 0, "Kubernetes' own entries cause no warning";
    $t->stop;
};

subtest 'the directory vanishes, returns and is replaced' => sub {
    my $t    = watching(\%FILES);
    my $keys = $t->dir . '/keys';
    succeed('rm', '-r', $keys);
    logs($t, qr/\[error\].*policy.yaml:2: default.keyDirectory: cannot use \S+keys: no such file/, 'a missing directory is a fault');
    everywhere($t, signed_with('secret-of-a', 'a'), 'valid', 'that withdraws no key');
    is gauges($t), '2 1', 'and is counted';

    $t->write('keys/b' => 'secret-of-b');
    everywhere($t, signed_with('secret-of-a', 'a'), 'denied', 'it returns without one tenant');
    $t->verdict_is(signed_with('secret-of-b', 'b'), 'valid', 'and with the other');

    $t->write('next/c' => 'secret-of-c');
    rename $keys, "$keys.old" or die "rename: $!";
    symlink 'next', $keys or die "symlink: $!";
    everywhere($t, signed_with('secret-of-c', 'c'), 'valid', 'it is replaced with a link to another');
    $t->write('next/c' => 'second-of-c');
    everywhere($t, signed_with('second-of-c', 'c'), 'valid', 'which is followed in turn');
    is gauges($t), '1 0', 'the fault is gone';
    $t->stop;
};

subtest 'a change that sends no event to the directory' => sub {
    my $t = watching({ %FILES, elsewhere => 'secret-of-c' });
    symlink '../elsewhere', $t->dir . '/keys/c' or die "symlink: $!";
    everywhere($t, signed_with('secret-of-c', 'c'), 'valid', 'a link to a file elsewhere');
    $t->write(elsewhere => 'second-of-c');
    everywhere($t, signed_with('second-of-c', 'c'), 'valid', 'the slow poll finds an edit of that file');
    $t->stop;
};

subtest 'a directory whose files cannot be reached' => sub {
    my $t = SignedUrls::Nginx->new->write(%FILES)->configure(server());
    $t->write('nginx.conf' => slurp($t->dir . '/nginx.conf') =~ s/user root;/'user nobody ' . getgrgid((getpwnam 'nobody')[3]) . ';'/er);
    succeed('chmod', '-R', 'a+rX', $t->dir);
    $t->start;
    chmod 0644, $t->dir . '/keys';
    logs($t, qr/\[error\].*cannot use \S+keys: permission denied for the workers' user/, 'a wrong mode is a fault');
    chmod 0755, $t->dir . '/keys';
    $t->verdict_is(signed_with('secret-of-a', 'a'), 'valid', 'that withdraws no key');
    logs($t, qr/no longer faulty/, 'and can be repaired');
    $t->stop;
};

subtest "EdgeCDN-X's cookie, which the tenant's own key signs" => sub {
    my $t = watching({ 'policy.yaml' => $TENANTS =~ s/cloudflare/edgecdnx/r, 'keys/a__k1' => 'secret-of-a' }, workers => 1);
    my $segment = ['/tv/1.ts', host => 'a', cookie => session_cookie(prefix => 'http://a/tv/', secret => 'secret-of-a')];
    $t->verdict_is($segment, 'valid', 'it is verified, and cached') for 1, 2;
    $t->write('keys/a__k1' => 'second-of-a');
    becomes($t, $segment, 'bad_signature', 'the cache does not outlive the key');
    $t->stop;
};

subtest 'one tenant too many' => sub {
    my $t = watching({ %FILES, map { ("keys/t$_" => "secret-of-t$_") } 3 .. 100_000 }, workers => 1);
    is gauges($t), '100000 0', '100,000 tenants load';
    $t->write('keys/c' => 'secret-of-c');
    logs($t, qr/\[error\].*more than 100,000 tenants/, 'another is a fault');
    $t->verdict_is(signed_with('secret-of-c', 'c'), 'denied', 'and is not added');
    $t->write('keys/a' => 'second-of-a');
    becomes($t, signed_with('secret-of-a', 'a'), 'bad_signature', 'a key can still be withdrawn');
    unlink $t->dir . '/keys/b';
    becomes($t, signed_with('secret-of-c', 'c'), 'valid', 'the new tenant is added once there is room');
    $t->stop;
};

subtest 'more changes at once than the kernel queues' => sub {
    my $t = watching(\%FILES, workers => 1);
    pause($t->workers);
    $t->write(map { ("keys/t$_" => "secret-of-t$_") } 1 .. 20_000);
    $t->write('keys/a' => 'second-of-a');
    resume($t->workers);
    everywhere($t, signed_with('second-of-a', 'a'), 'valid', 'the edit whose event was lost is found');
    wait_for('all tenants', sub { metrics($t)->{tenants} == 20_002 });
    $t->verdict_is(signed_with('secret-of-t20000', 't20000'), 'valid', 'and so are all new tenants');
    $t->stop;
};

done_testing;
