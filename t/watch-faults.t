#!/usr/bin/env perl

# With "watch", a faulty version never replaces a good one.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use POSIX qw(mkfifo);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Watch;

my $BUCKET = 'buckets: { media: { url: "http://127.0.0.1:1/b", keys: { name: A, secret: a-made-up-secret } } }';
my $GOOD   = "${ONE_KEY}revocations: revoked\n$BUCKET\n";
my %FILES  = ('policy.yaml' => $GOOD, key => 'first-secret', revoked => '', other => '',
    credentials => "[default]\naws_access_key_id = A\naws_secret_access_key = a-made-up-secret\n");

subtest 'each fault is logged once, and counted' => sub {
    my $t = watching(\%FILES, http => server('location /media/ { signed_urls_bucket media; }'));
    my $advice = qr/any old key from that file is still accepted; to withdraw a key, remove it from the policy/;
    for my $case (
        ['a syntax error', qr/policy.yaml:\d: not valid YAML/, 'policy.yaml' => "default:\n  algorithm: [\n"],
        ['an unknown key', qr/policy.yaml:4: tennant: unknown key/, 'policy.yaml' => "${GOOD}tennant: a\n"],
        ['an empty policy', qr/policy.yaml:1: the policy is empty/, 'policy.yaml' => ''],
        ['an unknown variable', qr/policy.yaml:4: tenant: nginx knows no variable \$nothing/, 'policy.yaml' => "${GOOD}tenant: \$nothing\n"],
        ['a variable that nginx cannot find by name', qr/\$proxy_port, or needs a reload/, 'policy.yaml' => "${GOOD}tenant: \$proxy_port\n"],
        ['another list', qr/revocations: only a reload can/, 'policy.yaml' => $GOOD =~ s/: revoked/: other/r],
        ['no bucket', qr/buckets.media: .*only a reload can remove it/, 'policy.yaml' => $GOOD =~ s/media/medium/r],
        ['a new credentials file', qr/only a reload can add a credentialsFile/, 'policy.yaml' => $GOOD =~ s/keys: \{.*?\}/credentialsFile: credentials/r],
        ['an empty secret', qr/policy.yaml:1: default.secretFile: \S+key is empty.*$advice/, 'policy.yaml' => $GOOD, key => "\n"],
    ) {
        my ($name, $message, %files) = @$case;
        $t->write(%files);
        logs($t, qr/\[error\].*$message/, "$name is logged");
        everywhere($t, signed_with('first-secret'), 'valid', "$name: the last good version stays");
        is count_in_log($t, $message), 1, "$name: once";
        is metrics($t)->{policy_faults}, 1, "$name is counted";
    }
    unlink $t->dir . '/key';
    logs($t, qr/cannot read \S+key: no such file.*$advice/, 'a missing secret is logged, with how to withdraw it');
    mkfifo($t->dir . '/key', oct 600) or die "mkfifo: $!";
    logs($t, qr/cannot read \S+key: it is not a regular file/, 'a named pipe does not block the watcher');

    rename_over($t, key => 'second-secret');
    everywhere($t, signed_with('second-secret'), 'valid', 'a good version follows');
    logs($t, qr/\[error\].*policy.yaml is no longer faulty/, 'the log says so, at its default level');
    is metrics($t)->{policy_faults}, 0, 'and no fault is counted';
    unlike $t->log, qr/(?:first|second|made-up)-secret/, 'no secret is in the log';

    my $link = signed_with('second-secret');
    succeed($COMMAND, 'revoke', '--config', $t->dir . '/policy.yaml', $link->[0]);
    everywhere($t, $link, 'revoked', 'the new version has the revocation list');
    $t->stop;
};

subtest 'secretEnv is what the master has' => sub {
    my $t = watching({ 'policy.yaml' => $ONE_KEY, key => 'first-secret' }, main => 'env WORKER_SECRET=only-for-workers;');
    $t->write('policy.yaml' => 'default: { algorithm: cloudflare, secretEnv: WORKER_SECRET }');
    logs($t, qr/WORKER_SECRET is not set; the last good version/, 'a variable with which nginx could not restart is a fault');
    $t->stop;
};

subtest 'a reload with faulty files fails, and the workers go on watching' => sub {
    my $t = watching({ 'policy.yaml' => $ONE_KEY, key => 'first-secret' });
    $t->write('policy.yaml' => 'default: [');
    ok !$t->reload, 'the reload fails';
    is run($t->command, qw(-s reopen))->{exit}, 0, 'but nginx -s still works';
    $t->write(key => 'held-back-secret');
    logs($t, qr/\[error\].*until that is repaired, the change to \S+key has no effect either/, 'a change that is held back is named');
    $t->write('policy.yaml' => $ONE_KEY, key => 'second-secret');
    everywhere($t, signed_with('second-secret'), 'valid', 'the next good version is taken');
    $t->stop;
};

subtest "nginx -t checks that the workers' user can read the files" => sub {
    my $t = SignedUrls::Nginx->new->write('policy.yaml' => "$TENANTS" . 'exceptions: { algorithm: cloudflare, path: /own, secretFile: key }',
        key => 'first-secret', 'keys/a' => 'secret-of-a', 'keys/b' => 'secret-of-b');
    # An ordinary user's workers are that user too, so the files are closed to everyone.
    my ($closed, $dir) = ($> == 0 ? oct 700 : 0, $t->dir);
    my $check = sub {
        my ($watch, @names) = @_;
        $t->configure("signed_urls_config policy.yaml $watch;");
        $t->write('nginx.conf' => slurp("$dir/nginx.conf") =~ s/user root;/'user nobody ' . getgrgid((getpwnam 'nobody')[3]) . ';'/er);
        succeed('chmod', '-R', 'a+rX', $dir);
        chmod $closed, map {"$dir/$_"} @names;
        my $result = run($t->command, '-t');
        chmod 0755, map {"$dir/$_"} @names;
        return "$result->{exit} $result->{err}";
    };
    like $check->('watch'), qr/^0 (?!.*\[warn\])/s, 'readable files pass';
    like $check->(watch => $_), qr/^1 .*\Q$_\E.*permission denied/is, "an unreadable $_ fails" for qw(policy.yaml key keys);
    like $check->(watch => 'keys/a'), qr{^0 .*\[warn\].*keys/a.*permission denied}is, 'one unreadable key file is a warning';
    if ($> == 0) {
        like $check->(watch => qw(keys/a keys/b)), qr{^1 .*the workers' user cannot read \S+keys/}s, 'a directory with no readable key fails';
        like $check->('', qw(policy.yaml key keys)), qr/^0 /, 'without "watch", the files may be for root alone';
    }
};

done_testing;
