#!/usr/bin/env perl

# secretEnv reads the environment that nginx was started with.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use MIME::Base64 qw(decode_base64url);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my %secrets = (URL_SECRET_OLD => 'old-secret', URL_SECRET => 'right=secret', SESSION_SECRET => 'session-secret', HEX_KEY => 'aabbccdd');
delete @ENV{ keys %secrets };

my $http   = 'server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }';
my $policy = <<'END';
default: { algorithm: cloudflare, secretEnv: URL_SECRET, session: { secretEnv: SESSION_SECRET } }
exceptions:
  - { path: /keys/, algorithm: cloudflare, keys: [{ secretEnv: URL_SECRET }, { name: old, secretEnv: URL_SECRET_OLD }] }
  - { path: /hex/, algorithm: akamai, secretEnv: HEX_KEY }
END
my $link = cloudflare(path => '/a', secret => $secrets{URL_SECRET});

sub nginx {
    return SignedUrls::Nginx->new(@_)->serve(qw(/a /keys/a /hex/a /v/a.m3u8))->write('policy.yaml' => $policy);
}

for my $main ('', 'master_process off;') {
    my $t = nginx(main => $main);
    {
        local @ENV{ keys %secrets } = values %secrets;
        $t->start($http);
    }
    $t->verdict_is($link, 'valid', "a protection's key $main");
    $t->verdict_is(cloudflare(path => '/a', secret => 'URL_SECRET'), 'bad_signature', 'the name is not the key');
    is $t->request(cloudflare(path => '/keys/a', secret => 'old-secret'))->{'x-key'}, 'old', 'one of keys';
    my $cookie = cookie_of($t->request(cloudflare(path => '/v/a.m3u8', secret => $secrets{URL_SECRET})));
    is decode_base64url($cookie =~ s/.*\.//r), hmac_sha256(grant_of($cookie), 'session-secret'), "a session's key";

    for my $code (410, 451) {
        $t->write('policy.yaml' => $policy =~ s/session:/denyCode: $code, session:/r);
        local $ENV{HEX_KEY} = 'not hex';
        my $seen = length $t->log;
        is run($t->command, qw(-s reload))->{exit}, 0, "nginx -s does not look at its caller's variables";
        wait_for('the reload', sub { substr($t->log, $seen) =~ /\[emerg\]|reconfiguring.*event method/s });
        unlike $t->log, qr/\[(?:emerg|warn)\]/, 'the reload finds them';
        # Without a master, nginx loads a new configuration but then gives no sound answer, module or not.
        next if $main;
        wait_for('the new policy', sub { $t->request('/a')->{code} == $code });
        $t->verdict_is($link, 'valid', 'with the same value');
    }
    $t->write('policy.yaml' => 'default: { algorithm: cloudflare, secretEnv: ABSENT_SECRET }');
    run($t->command, qw(-s reload));
    wait_for('the refusal', sub { $t->log =~ /\[emerg\].*ABSENT_SECRET is not set/ });
    $t->verdict_is($link, 'valid', 'a reload that lacks a variable leaves the running policy') unless $main;
    $main ? $t->quit('TERM') : $t->stop;
    unlike $t->log, qr/right=secret|old-secret|session-secret/, 'no secret is logged';
}

my $t = nginx();
for ([undef, 'not set'], ['', 'empty']) {
    my ($value, $state) = @$_;
    local @ENV{ keys %secrets } = values %secrets;
    defined $value ? ($ENV{SESSION_SECRET} = $value) : delete $ENV{SESSION_SECRET};
    my $message = qr/policy\.yaml:1: default\.session\.secretEnv: the environment variable SESSION_SECRET is $state/;
    my ($passed, $said) = $t->check($http);
    like $passed ? 'it passed' : $said, $message, "nginx -t: $state";
    my $result = run($COMMAND, 'check', $t->dir . '/policy.yaml');
    like "exit $result->{exit} $result->{err}", qr/^exit 1 .*$message/, 'and check';
}

local @ENV{ keys %secrets } = values %secrets;
my @config = ('--config', $t->dir . '/policy.yaml');
is succeed($COMMAND, 'sign', @config, qw(--expires 4000000000 /a)), cloudflare(path => '/a', secret => $secrets{URL_SECRET}, expires => 4_000_000_000) . "\n", 'sign';
is run($COMMAND, 'verify', @config, $link)->{exit}, 0, 'verify';

# Only a daemon takes the signal for a binary upgrade, and only if it was started by its path.
my %masters;
END { kill TERM => keys %masters }

for my $kept (1, 0) {
    my $daemon = nginx(main => $kept ? join(' ', map {"env $_;"} keys %secrets) : '')->configure($http);
    $daemon->write('nginx.conf' => slurp($daemon->dir . '/nginx.conf') =~ s/daemon off;//r);
    my ($binary, @arguments) = $daemon->command;
    succeed(succeed(qw(sh -c), 'command -v "$0"', $binary) =~ s/\n//r, @arguments);
    my $master = sub { slurp($daemon->dir . '/nginx.pid') =~ s/\n//r };
    my $quit   = sub {
        my ($pid, $file) = @_;
        kill QUIT => $pid;
        wait_for('nginx to stop', sub { !-e $daemon->dir . "/$file" });
        delete $masters{$pid};
    };
    wait_for('nginx to start', sub { $daemon->workers && $master->() });
    $masters{ my $old = $master->() } = 1;
    kill USR2 => $old;
    if ($kept) {
        wait_for('the new binary', sub { $daemon->workers == 2 });
        $masters{ $master->() } = 1;
        $quit->($old, 'nginx.pid.oldbin');
        $daemon->verdict_is($link, 'valid', 'a binary upgrade with env NAME');
    } else {
        wait_for('the new binary to give up', sub { $daemon->log =~ /new binary process \d+ exited/ && $master->() });
        like $daemon->log, qr/URL_SECRET is not set/, 'without it the new binary names the variable';
        $daemon->verdict_is($link, 'valid', 'and the old one goes on');
    }
    $quit->($master->(), 'nginx.pid');
}
done_testing;
