#!/usr/bin/env perl

# With "watch", a change to the policy or to a file that it names needs no reload.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Jwks;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Watch;

subtest 'a secret is replaced' => sub {
    my $t       = watching({ 'policy.yaml' => $ONE_KEY, key => "first-secret\n" }, workers => 4);
    my @workers = $t->workers;
    everywhere($t, signed_with('first-secret'), 'valid', 'the first key works');
    $t->write(key => "second-secret\n");
    everywhere($t, signed_with('second-secret'), 'valid', 'an edit in place');
    everywhere($t, signed_with('first-secret'), 'bad_signature', 'withdraws the old key');
    rename_over($t, key => 'third-secret');
    everywhere($t, signed_with('third-secret'), 'valid', 'a rename');
    logs($t, qr/(?:a new version of \S+policy.yaml is in force.*){2}/s, 'each change is logged');
    is count_in_log($t, qr/a new version/), 2, 'by one worker';
    is_deeply [$t->workers], \@workers, 'no worker was replaced';
    $t->stop;
};

subtest 'a Kubernetes volume' => sub {
    my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;');
    mount_volume($t, 'volume', 'policy.yaml' => $ONE_KEY, key => 'first-secret');
    $t->start(server('', 'volume/policy.yaml'));
    everywhere($t, signed_with('first-secret'), 'valid', 'the first key works');
    mount_volume($t, 'volume', 'policy.yaml' => $ONE_KEY =~ s/key/renamed/r, renamed => 'second-secret');
    everywhere($t, signed_with('second-secret'), 'valid', 'the policy and its files are swapped together');
    is count_in_log($t, qr/last good version/), 0, 'with no fault in between';
    $t->stop;
};

subtest 'public keys, JWK sets and address ranges' => sub {
    my $t = SignedUrls::Nginx->new->key_pair(old => 'EC')->key_pair(new => 'EC');
    my $link = sub { "$_[1]?token=" . es256_token($t, $_[0], { exp => time + 3000, path => '/*' }) };
    $t->write('key.pem' => slurp($t->dir . '/old.pem'), 'jwks.json' => jwk_set($t, 'old'), ranges => "192.0.2.0/24\n", 'policy.yaml' => <<'END');
algorithms:
  - { name: jwt, path: /pem, publicKeyFile: key.pem }
  - { name: jwt, path: /jwks, jwksFile: jwks.json }
  - { name: searchbots, path: /ranges, rangeFiles: ranges }
END
    $t->start(server());
    my @old = map { $link->(old => $_) } qw(/pem /jwks);
    $t->verdict_is($_, 'valid', 'the old key works, and its signature is remembered') for @old;
    $t->verdict_is('/ranges', 'wrong_client', 'this address is not listed');
    $t->write('key.pem' => slurp($t->dir . '/new.pem'), 'jwks.json' => jwk_set($t, 'new'), ranges => "127.0.0.0/8\n");
    becomes($t, $link->(new => $_), 'valid', "$_: the new key works") for qw(/pem /jwks);
    $t->verdict_is($_, 'bad_signature', 'a remembered signature does not outlive its key') for @old;
    becomes($t, '/ranges', 'valid', 'the new range is in force');
    $t->stop;
};

subtest 'a new version may use what the first did not' => sub {
    local $ENV{LATER_SECRET} = 'from-the-environment';
    my $maps = 'map $arg_plan $plan { default none; ~^p(.+) $1; } set_real_ip_from 127.0.0.1;';
    my $t    = watching({ 'policy.yaml' => 'default: { algorithm: deny }', 'html/tv/a.m3u8' => "#EXTM3U\n", 'html/tv/1.ts' => '1' },
        http => $maps . server('location /tv/ { }'));
    $t->write('policy.yaml' => <<"END");
algorithms:
  - { name: cloudflare, path: /env, secretEnv: LATER_SECRET }
  - { name: cloudflare, path: /one, secret: right-secret, maxClients: 1 }
  - { name: cloudflare, path: /tv, secret: right-secret, session: { secret: session-secret, carrier: path } }
  - { name: jwt, path: /claims, secret: $JWT_SECRET, claims: { plan: \$plan, team: \$http_x_team } }
END
    everywhere($t, cloudflare(path => '/env', secret => 'from-the-environment'), 'valid', 'an environment variable');
    my $link = cloudflare(path => '/one');
    $t->verdict_is([$link, from => '192.0.2.1'], 'valid',            'maxClients: the first address');
    $t->verdict_is([$link, from => '192.0.2.2'], 'too_many_clients', 'and the second');
    my $redirect = $t->request(cloudflare(path => '/tv/a.m3u8'));
    is $t->body($redirect->{location} =~ s{^http://[^/]+}{}r =~ s/a\.m3u8/1.ts/r), '1', 'a session in the path';
    my $token = jwt('/claims/a', plan => 'ro', team => 'red');
    $t->verdict_is(["$token&plan=pro", headers => ['X-Team: red']], 'valid', 'a map and a header that nothing else reads');
    isnt status($t, ["$token&plan=plus", headers => ['X-Team: red']]), 'valid', 'another value of the map is refused';
    isnt status($t, ["$token&plan=pro", headers => ['X-Team: blue']]), 'valid', 'and so is another header';
    $t->stop;
};

subtest 'requests and sessions that are under way' => sub {
    my $policy = sub { "algorithms: [{ name: cloudflare, path: $_[0], keys: { name: $_[1], secret: $_[1]-secret }, session: { secret: session-secret, group: tv } }]" };
    my $t      = watching({ 'policy.yaml' => $policy->('/tv', 'old'), 'html/tv/a.m3u8' => "#EXTM3U\n", 'html/tv/1.ts' => 'x' x (32 << 20) },
        http => 'log_format used "$signed_urls_rule $signed_urls_key $body_bytes_sent";' . server('location /tv/ { access_log %%DIR%%/used.log used; }'));
    my $cookie   = cookie_of($t->request(cloudflare(path => '/tv/a.m3u8', secret => 'old-secret')));
    my $download = $t->request(cloudflare(path => '/tv/1.ts', secret => 'old-secret'), midway => sub {
        for my $key (qw(new newer)) {
            $t->write('policy.yaml' => $policy->('/', $key));
            everywhere($t, signed_with("$key-secret"), 'valid', "the key is replaced with $key");
        }
    });
    is length $download->{body}, 32 << 20, 'a download goes on';
    wait_for('the access log', sub { slurp($t->dir . '/used.log') =~ /33554432/ });
    like slurp($t->dir . '/used.log'), qr{^/tv old 33554432$}m, 'and is logged with the version that it started with';
    $t->verdict_is(['/tv/1.ts', method => 'HEAD', cookie => $cookie], 'valid', 'a session whose key is kept goes on');
    $t->stop;
};

subtest 'only a policy with "watch" is watched' => sub {
    my $t = watching({ 'policy.yaml' => $ONE_KEY, key => 'first-secret' },
        http => server('location /fixed { signed_urls_config policy.yaml; empty_gif; }'));
    like $t->log, qr/policy.yaml is named both with and without "watch"/, 'naming one file in both ways is warned about';
    $t->write(key => 'second-secret');
    everywhere($t, signed_with('second-secret'), 'valid', 'the watched one changes');
    $t->verdict_is(cloudflare(path => '/fixed', secret => 'first-secret'), 'valid', 'the other does not');
    $t->stop;

    my ($passed, $said) = $t->check('signed_urls_config policy.yaml wacth;');
    ok !$passed, 'another parameter fails';
    like $said, qr/takes only "watch" after the file/, 'and says why';
};

done_testing;
