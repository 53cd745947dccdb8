#!/usr/bin/env perl

# Every recipe in nginx-conf/ does what its first line says.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Basename qw(basename dirname);
use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Jwks;
use SignedUrls::Leaks;
use SignedUrls::Recipe;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Tenants;

my $link    = cloudflare(path => '/v/main.m3u8');
my $expired = cloudflare(path => '/v/main.m3u8', expires => time - 9);

my %checks = (
    static => sub {
        my ($t) = @_;
        is join(', ', map { $t->body($_) } $link, '/v/main.m3u8', '/public/file'), '/v/main.m3u8, status 403, /public/file', 'a link, no link, a public file';
    },
    'caching-proxy' => sub {
        my ($t) = @_;
        is join(' ', @{ $t->request(cdn77_path(path => '/v/x', expires => time + $_->[0])) }{qw(body x-cache cache-control)}), "/v/x $_->[1] private", $_->[1]
            for [100, 'MISS'], [200, 'HIT'];
        is $t->body('/v/x'), 'status 403', 'the warm cache needs a link';
    },
    'behind-balancer' => sub {
        my ($t) = @_;
        my $bound = edgecdnx(base => 'https://cdn.example.com', path => '/v/main.m3u8', ip => '192.0.2.1');
        $t->verdict_is([$bound, headers => ["X-Forwarded-For: $_->[0]"]], $_->[1], "from $_->[0]")
            for ['192.0.2.1', 'valid'], ['192.0.2.1, 192.0.2.2', 'wrong_client'];
    },
    cors => sub {
        my ($t) = @_;
        my $ask = sub { join ' ', map { $_ // '-' } @{ $t->request('/v/1.ts', method => $_[0], headers => ["Origin: $_[1]"]) }{qw(code access-control-allow-origin)} };
        is $ask->(OPTIONS => 'https://www.example.com'), '204 https://www.example.com', 'a preflight needs no token';
        is $ask->(GET     => 'https://www.example.com'), '403 https://www.example.com', 'a refusal can be read';
        is $ask->(OPTIONS => 'https://evil.example'),    '204 -',                       'another origin is not allowed';
    },
    'edge-and-shield' => sub {
        my ($t) = @_;
        $t->write('html/v/main.m3u8' => "#EXTM3U\nhttp://cdn.example.com/v/1.ts\n")->serve('/v/1.ts');
        my $get = sub { $t->request(@_, host => 'cdn.example.com') };
        my @playlists = map { $get->(cloudflare(path => '/v/main.m3u8', expires => time + $_) . "&CMCD=$_") } 100, 200;
        my @segments  = map { $_->{body} =~ m{^http://cdn\.example\.com(/v/1\.ts\?su-grant=[\w-]+)$}m } @playlists;
        is scalar @segments, 2,            'each playlist has one grant';
        isnt $segments[0],   $segments[1], 'and each viewer its own';
        is join(' ', map { $_->{'x-cache'} } @playlists), 'MISS HIT', 'the edge caches the original playlist';
        is join(' ', map { @{ $get->("$segments[$_]&CMCD=$_") }{qw(body x-cache)} } 0, 1), '/v/1.ts MISS /v/1.ts HIT', 'and the segment';
        is $get->('/v/1.ts')->{code}, 403, 'the edge needs a grant';
        is $get->('/v/1.ts', port => 'shield', headers => ['X-Forwarded-For: 127.0.0.2'])->{code}, 403, 'and so does the shield, for all but an edge';

        my $direct = $get->($segments[0], port => 'shield');
        is $direct->{body}, '/v/1.ts', 'the shield accepts a grant from an edge';
        like $direct->{'cache-control'}, qr/^private$/m, 'and that response is private';
        like $get->($link, port => 'shield')->{body}, qr/su-grant=/, 'the shield rewrites a playlist for a viewer';
        is succeed(qw(curl -s --interface 127.0.0.2 -H Host:cdn.example.com), $t->base('shield') . '/v/main.m3u8'),
            slurp($t->dir . '/html/v/main.m3u8'), 'and never for an edge';
        is slurp($t->dir . '/upstream.log'), "/v/main.m3u8\n/v/1.ts\n", 'the upstream is asked once for each file';
        unlike $t->log, qr/client: 127\.0\.0\.2/, 'the shield logs no refusal for an edge';
    },
    'error-page' => sub {
        my ($t) = @_;
        is join(' ', @{ $t->request($_->[0]) }{qw(code body)}), $_->[1], $_->[1]
            for [$link, '200 /v/main.m3u8'], [$expired, '403 /errors/expired.html'], ['/v/main.m3u8', '403 /errors/refused.html'];
    },
    'log-without-tokens' => sub {
        my ($t) = @_;
        $t->request($_) for "$link&a=1", $expired;
        wait_for('the log', sub { slurp($t->dir . '/access.log') =~ /\n.*\n/ });
        like slurp($t->dir . '/access.log'), qr{"GET /v/main.m3u8\?a=1" 200 12 valid default -\n.*"GET /v/main.m3u8" 403 \d+ expired}, 'verdicts, and no token';
        unlike $t->log, qr/\[error\]/, 'nor any in the error log at its usual level';
    },
    'link-log' => sub {
        my ($t) = @_;
        local $SignedUrls::Leaks::JWT_SECRET = 'right-secret';
        my ($shared, $own) = map { jwt('/v/main.m3u8', sub => $_) } qq(J\xC3\xBCrgen "J"), 'ann';
        succeed(qw(curl -s --interface), $_->[0], $t->base . $_->[1]) for ['127.0.0.1', $shared], ['127.0.0.2', $shared], (['127.0.0.1', $own]) x 3, ['127.0.0.1', '/v/main.m3u8'];
        wait_for('the log', sub { slurp($t->dir . '/links.log') =~ tr/\n// == 6 });
        my $log = slurp($t->dir . '/links.log');
        my ($id) = $log =~ m{^127\.0\.0\.1 ([0-9a-f]{24}) \S+ 200 12 valid "J\xC3\xBCrgen \\"J\\"" "/v/main.m3u8"$}m;
        unlike $log, qr/token/, 'no token';
        my ($command) = slurp("$ROOT/nginx-conf/link-log/nginx.conf") =~ /^#\s+(awk .*)/m;
        like succeed(qw(sh -c), 'cd ' . $t->dir . " && $command"), qr/\A\s*2 $id\n\s*1 \w{24}\n\z/, 'its command finds the shared link';
    },
    'limit-by-link' => sub {
        my ($t) = @_;
        truncate $t->write('html/big' => '')->dir . '/html/big', 2**30;
        my ($big, $other) = map { cloudflare(path => '/big', expires => time + $_) } 600, 900;
        my @held = map { $t->connect } 1, 2;
        print { $_->{socket} } "GET $big HTTP/1.0\r\n\r\n" for @held;
        like readline($_->{socket}), qr/ 200 /, 'a download begins' for @held;
        is join(' ', map { $t->request($_, method => 'HEAD')->{code} } $big, $big =~ s/%3D//r, $other), '429 429 200', 'a third waits, in any spelling; another link does not';
        @held = ();
        wait_for('the downloads to end', sub { $t->request($big, method => 'HEAD')->{code} == 200 });
    },
    metrics => sub {
        my ($t) = @_;
        send_to_log($t, $link);
        is metrics($t, port => 'metrics')->{'key_uses_total{key="2026-12"}'}, 1, 'a request is counted';
        is $t->body('/metrics'), 'status 403', 'the public port has no metrics';
        like succeed(qw(promtool check rules),  $t->dir . '/alerts.yml'),     qr/SUCCESS: 8 rules/, 'promtool takes the rules';
        like succeed(qw(promtool check config), $t->dir . '/prometheus.yml'), qr/SUCCESS/,          'and the configuration';
        my ($page, $rules) = ($t->body('/metrics', port => 'metrics'), slurp($t->dir . '/alerts.yml'));
        # The timestamp of sync appears only once sync has run, as it does in t/fleet.t.
        is join(' ', grep { $page !~ /^$_\b/m && $_ ne 'signed_urls_sync_timestamp_seconds' } $rules =~ /(signed_urls_\w+_(?:total|seconds|faults))/g), '', 'they name real metrics';

        # Half an hour of health, and then each fault.
        my %series = (
            'requests_total{mode="on",status="valid"}'            => '0+600x60',
            'requests_total{mode="on",status="too_many_clients"}' => '0+6x30 200+600x29',
            revocations_read_timestamp_seconds                    => '0+60x30 1800+0x29',
            sync_timestamp_seconds                                => '0+60x30 1800+0x29',
            policy_faults                                         => '0+0x30 1+0x29',
            state_file_faults                                     => '0+0x30 1+0x29',
            zone_capacity                                         => '100+0x60',
            zone_records                                          => '50+0x30 90+0x29',
            zone_evictions_total                                  => '0+0x30 1+1x29',
        );
        my @firing = map { { expr => 'count(ALERTS{alertstate="firing"}) or vector(0)', eval_time => $_->[0], exp_samples => [{ labels => '{}', value => $_->[1] }] } } ['30m', 0], ['55m', 8];
        my @input  = map { { series => "signed_urls_$_", values => $series{$_} } } keys %series;
        $t->write('test.yml' => encode_json({ rule_files => ['alerts.yml'], tests => [{ interval => '1m', input_series => \@input, promql_expr_test => \@firing }] }));
        like succeed(qw(promtool test rules), $t->dir . '/test.yml'), qr/SUCCESS/, 'and fire only on a fault';
    },
    login => sub {
        my ($t) = @_;
        my ($back) = $t->request($link)->{location} =~ m{/login\?rd=(.*)};
        is $t->body($back, cookie => 'user=ann'), '/v/main.m3u8', 'the way back from the login leads to the file';
        is $t->body('/v/main.m3u8', cookie => 'user=ann'), 'status 403', 'a login is no link';
    },
    monitor => sub {
        my ($t) = @_;
        is $t->body($_), '/v/main.m3u8', 'nothing is refused' for $link, $expired;
        wait_for('the log', sub { -s $t->dir . '/would-refuse.log' });
        is slurp($t->dir . '/would-refuse.log'), qq(expired default /v/main.m3u8 "-"\n), 'the log has what would be';
    },
    tenants => sub {
        my ($t) = @_;
        my @hosts = qw(cdn.example.com other.example.com);
        $t->write(map { ("tenants/$_/a" => "of $_") } @hosts);
        is $t->body(jwt_of($_, '/a'), host => $_), "of $_", "$_ gets its own file" for @hosts;
        is $t->body(jwt_of($hosts[0], '/a'), host => $hosts[1]), 'status 403', "and not another's";
        is join(' ', map { $t->request(jwt_of($_, '/live/a'), host => $_)->{'x-cache'} } @hosts, @hosts), 'MISS MISS HIT HIT', 'each has its own cached copy';
        is $t->body("/$hosts[0]/a", host => 'nobody.example.com'), 'status 403', 'an unknown tenant gets nothing';
    },
    jwks => sub {
        my ($t) = @_;
        local $ENV{PATH} = dirname($COMMAND) . ":$ENV{PATH}";
        my $claims  = { iss => 'https://login.example.com/', aud => 'media', exp => time + 3000 };
        my $request = sub { ['/v/main.m3u8', headers => ['Authorization: Bearer ' . es256_token($t, $_[0], $claims)]] };
        my $refresh = sub { run("$ROOT/nginx-conf/jwks/refresh-jwks", $t->dir . '/jwks.json', $t->base('provider') . $_[0])->{exit} };
        $t->key_pair(new => 'EC')->write('html/new.json' => jwk_set($t, 'new'), 'html/empty.json' => '{"keys": []}');
        $t->verdict_is($request->('old'), 'valid', "a token of the provider's key");
        is $refresh->('/new.json'), 0, 'a refresh';
        isnt $refresh->($_), 0, "a refresh from $_ fails" for qw(/absent.json /empty.json /v/main.m3u8);
        becomes($t, $request->('new'), 'valid', 'the new key works with no reload');
        $t->verdict_is($request->('old'), 'bad_signature', 'and the old one does not');
    },
    searchbots => sub {
        my ($t) = @_;
        local $ENV{PATH} = dirname($COMMAND) . ":$ENV{PATH}";
        $t->write('html/new.json' => '{"prefixes": [{"ipv4Prefix": "127.0.0.0/8"}]}', 'html/empty.json' => '{"prefixes": []}');
        my $refresh = sub { run("$ROOT/nginx-conf/searchbots/refresh-ranges", $t->dir . '/googlebot.json', $t->base . $_[0])->{exit} };
        $t->verdict_is('/v/main.m3u8', 'missing', 'before the refresh');
        is $refresh->(cloudflare(path => '/new.json')), 0, 'a refresh';
        isnt $refresh->("/$_"), 0, "a refresh from /$_ fails" for 'absent.json', substr cloudflare(path => '/empty.json'), 1;
        ok $t->reload, 'and leaves the last good file';
        $t->verdict_is('/v/main.m3u8', 'valid', 'after it');
    },
);

# Each rule of the recipe's policy that has links gives one to sign, which verify then accepts.
sub signs_and_verifies {
    my ($t, $name) = @_;
    my $policy = $t->dir . '/policy.yaml';
    my $text   = slurp($policy);
    my @client = $text =~ /bindClientIp/ ? qw(--client-ip 192.0.2.1) : ();
    my @paths  = (($text =~ /^default:\s+algorithm: allow/m ? () : '/'), $text =~ /- path: (\S+)\s+algorithm: (?!allow|deny)/g);
    ok scalar @paths, "$name has a rule with links";
    for my $path (@paths) {
        my $url = succeed($COMMAND, 'sign', '--config', $policy, @client, "https://cdn.example.com${path}v/main.m3u8") =~ s/\s+\z//r;
        like succeed($COMMAND, 'verify', '--config', $policy, @client, $url), qr/^status +valid$/m, "sign and verify under $path";
    }
    return;
}

# The demo's nginx runs in .ci/run, ci in t/ci-recipe.t, and s3-cache with its snippet in t/seaweedfs/bucket.t.
# Those of docs/recipes.md run in t/recipes-limits.t.
my @elsewhere = qw(ci demo s3-cache snippets browser-upload licence-download one-time-download renew-expired timed-preview two-streams);
is_deeply [sort(@elsewhere, keys %checks)], [map { basename($_) } grep {-d} glob "$ROOT/nginx-conf/*"], 'every recipe has a test';
for my $name (sort keys %checks) {
    subtest $name => sub {
        my $app = sub { s/%%PORT_origin%%/%%PORT_app%%/g; $_ .= 'server { listen 127.0.0.1:%%PORT_app%%; if ($cookie_user) { return 204; } return 401; }' };
        my $shield = sub {
            s/:8081/:%%PORT_shield%%/g;
            s/%%PORT_origin%%/%%PORT_files%%/g;
            $_ .= 'log_format uri $request_uri; server { listen 127.0.0.1:%%PORT_files%%; access_log %%DIR%%/upstream.log uri; expires 1h; }';
        };
        my $provider = sub { $_ .= 'server { listen 127.0.0.1:%%PORT_provider%%; }' };
        my %edits = (jwks => $provider, login => $app, 'edge-and-shield' => $shield, metrics => sub {s/:9145/:%%PORT_metrics%%/});
        my $t     = recipe($name, $edits{$name})->serve(qw(/v/main.m3u8 /public/file /errors/expired.html /errors/refused.html));
        $t->write('jwks.json' => jwk_set($t->key_pair(old => 'EC'), 'old')) if $name eq 'jwks';
        $t->write('googlebot.json' => '{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}]}', 'revoked.txt' => '', key_files(qw(cdn.example.com other.example.com)))->start;
        $checks{$name}->($t);
        $t->stop;
        # Only the provider has the private key of jwks.
        signs_and_verifies($t, $name) if $name ne 'jwks';
    };
}
subtest demo => sub {
    my $t = SignedUrls::Nginx->new->write('policy.yaml' => slurp("$ROOT/nginx-conf/demo/policy.yaml"), secret => 'aabbccdd' x 4, 'session-secret' => 'ddccbbaa' x 4);
    signs_and_verifies($t, 'demo');
};
done_testing;
