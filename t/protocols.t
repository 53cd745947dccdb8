#!/usr/bin/env perl

# Methods, HTTP versions, TLS and keep-alive.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->certificate->serve(qw(/v/file /v/main.m3u8 /edge/file /open/file /path/file));
$t->write('policy.yaml' => <<'END', 'other.yaml' => 'default: { algorithm: deny }')->start(<<'END');
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }
exceptions:
  - { path: /open, algorithm: allow }
  - { path: /path, algorithm: cdn77, type: PATH, secret: right-secret }
  - { path: /edge, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
END
ssl_certificate tls.crt;
ssl_certificate_key tls.key;
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_h2%% http2;
    listen 127.0.0.1:%%PORT_tls%% ssl http2;
    server_name cdn.example;
    signed_urls_config policy.yaml;
    location /post { proxy_pass http://127.0.0.1:%%PORT_origin%%; proxy_set_header X-Unused 1; add_header X-Body $request_body; }
}
server { listen 127.0.0.1:%%PORT%%; server_name closed.example; signed_urls_config other.yaml; }
server { listen 127.0.0.1:%%PORT%%; server_name free.example; }
END

my $link = cloudflare(path => '/v/file');
is $t->verdict_is([$link, method => 'HEAD'], 'valid', 'HEAD')->{'content-length'}, 7, 'has the length';
$t->verdict_is(['/v/file', method => $_], 'missing', "$_ with no token") for qw(HEAD POST PUT DELETE OPTIONS);
my $posted = $t->request(cloudflare(path => '/post'), method => 'POST', body => 'mac=1&a=2');
is "$posted->{body} $posted->{'x-body'}", '/post mac=1&a=2', 'POST keeps its body';

sub edge { return edgecdnx(base => $_[0], path => '/edge/file', @_[1 .. $#_]) }

my @old = (version => '1.0', host => undef);
$t->verdict_is([$link, @old], 'valid', 'HTTP/1.0 with no Host');
$t->verdict_is([edge('http://cdn.example'), @old], 'valid', "where the host is the server's name");
$t->verdict_is([edge('http://cdn.example:81'), host => 'cdn.example:81'], 'valid', 'Host, with its port');
$t->verdict_is([edge('http://[::1]:81'), host => '[::1]:81'], 'valid', 'an IPv6 Host');
for my $base ('http://cdn.example', 'http://cdn.example:81') {
    $t->verdict_is([$base . edge($base), host => 'free.example'], 'valid', "the absolute form's host wins: $base");
    $t->verdict_is([$base . edge('http://other.example'), host => 'other.example'], 'bad_signature', 'over Host');
}
is $t->body('http://cdn.example' . cdn77_path(path => '/path/file')), '/path/file', 'the absolute form with a path token';
$t->verdict_is($_, 'missing', "the target $_") for 'http://cdn.example', 'http://cdn.example?a', 'http://cdn.example/v/file';

my $connection = $t->connect;
my @turns      = (
    ['200 valid set',  cloudflare(path => '/v/main.m3u8')],
    ['403 missing -',  '/v/main.m3u8'],
    ['200 open -',     '/open/file'],
    ['200 valid -',    cdn77_path(path => '/path/file')],
    ['403 missing -',  '/path/file', method => 'POST', body => "GET $link HTTP/1.1\r\n\r\n"],
    ['403 denied -',   $link, host => 'closed.example'],
    ['200 - -',        '/v/file', host => 'free.example'],
    ['200 valid -',    $link],
);
for (@turns) {
    my ($wanted, @request) = @$_;
    my $response = $connection->request(@request);
    is join(' ', $response->{code}, $response->{'x-status'} // '-', $response->{'set-cookie'} ? 'set' : '-'), $wanted, "keep-alive: $wanted";
}

# Every target goes over one connection. Returns each stream's code and status, in the order asked.
sub http2 {
    my ($base, $targets, @headers) = @_;
    my $said = succeed(qw(nghttp -nv), (map { ('-H', $_) } @headers), map {"$base$_"} @$targets);
    my %streams;
    $streams{$1} .= " $2" while $said =~ /recv \(stream_id=(\d+)\) (?::status|x-status): (\w+)/g;
    return join ',', map { substr $streams{$_}, 1 } sort { $a <=> $b } keys %streams;
}

my $tls = $t->base('tls') =~ s/http/https/r;
for my $base ($t->base('h2'), $tls) {
    is http2($base, [$link, '/v/file', cdn77_path(path => '/path/file'), edge($base), edge($t->base)]),
        '200 valid,403 missing,200 valid,200 valid,403 bad_signature', "HTTP/2 at $base";
    my @cookies = map { session_cookie(prefix => "$base/edge/", expires => time + $_) } -9, 3000;
    is http2($base, ['/edge/file'], map {"cookie: $_"} 'a=b', @cookies, 'c=d'), '200 valid', 'cookies split over headers, a stale one first';
}
like succeed(qw(curl -sik --http1.1), $tls . edge($tls, prefix => "$tls/edge/")), qr/^HTTP\S+ 200.*; Secure; SameSite=None/s, 'HTTP/1.1 over TLS';

$t->stop;
done_testing;
