#!/usr/bin/env perl

# Every recipe in nginx-conf/ does what its first line says.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Basename qw(basename dirname);
use Test::More;

use SignedUrls::Recipe;
use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;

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
    's3-cache' => sub {
        my ($t) = @_;
        my $key = 'a b+c//d';
        my ($plain, $named, $forged, $upload) = map { presign($_->[0], { endpoint => $t->base, Key => $key, @$_[1 .. $#$_] }) }
            ['boto3'], [js => ResponseContentDisposition => 'attachment'], [js => secret => 'wrong-secret'], [js => method => 'PUT'];
        is join(' ', grep {defined} @{ $t->request(@{ $_->[0] }) }{qw(body cache-control x-cache content-disposition)}), "/media/a%20b%2Bc//d private $_->[1]", $_->[1]
            for [$named, 'MISS attachment'], [$plain, 'HIT'];
        is $t->body(@$_), 'status 403', 'the warm cache needs a link to read' for $forged, $upload, [$plain->[0] =~ s/\?.*//r];
        is $t->body($plain->[0] =~ s/%2B/+/r), 'status 403', 'a bare + does not reach the bucket';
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

# The demo runs in .ci/run.
is_deeply [sort 'demo', keys %checks], [map { basename($_) } grep {-d} glob "$ROOT/nginx-conf/*"], 'every recipe has a test';
for my $name (sort keys %checks) {
    subtest $name => sub {
        my $app = sub { s/%%PORT_origin%%/%%PORT_app%%/g; $_ .= 'server { listen 127.0.0.1:%%PORT_app%%; if ($cookie_user) { return 204; } return 401; }' };
        my $t   = recipe($name, $name eq 'login' && $app)->serve(qw(/v/main.m3u8 /public/file /errors/expired.html /errors/refused.html));
        $t->write('googlebot.json' => '{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}]}')->start;
        $checks{$name}->($t);
        $t->stop;
    };
}
done_testing;
