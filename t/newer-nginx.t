#!/usr/bin/env perl

# What only newer versions of nginx do: Early Hints, and passwords for CONNECT.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use IO::Socket::INET;
use POSIX ();
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new;
my ($minor) = run(($t->command)[0], '-v')->{err} =~ m{/1\.(\d+)\.} or die "nginx does not say its version\n";
plan skip_all => "nginx 1.$minor has no Early Hints; this needs 1.29 or later" if $minor < 29;
my $tunnel = $minor >= 31 ? 'server { listen 127.0.0.1:%%PORT_tunnel%%; satisfy any; auth_basic test; auth_basic_user_file users; tunnel_pass 127.0.0.1:%%PORT_origin%%; }' : '';

$t->write(users => "ann:{PLAIN}pw\n", 'policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret, session: { secret: other } }');
$t->start("signed_urls_config policy.yaml; server { listen 127.0.0.1:%%PORT%%; location / { proxy_pass http://127.0.0.1:%%PORT_app%%; } } $tunnel");

my $app = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . $t->port('app'), Listen => 1, Timeout => 60) or die "listen: $!\n";
my $pid = fork // die "fork: $!\n";
if (!$pid) {
    my $client = $app->accept or POSIX::_exit(1);
    while (<$client>) { last if /^\r$/ }
    print {$client} "HTTP/1.1 103 Early Hints\r\nLink: </a.js>; rel=preload\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
    POSIX::_exit(0);
}
my $response = $t->request(cloudflare(path => '/v/main.m3u8'));
waitpid $pid, 0;
like "$response->{code} " . cookie_of($response), qr/^200 ex-sec-session=/, "the cookie outlasts the origin's Early Hints";

SKIP: {
    skip "nginx 1.$minor has no CONNECT", 1 if !$tunnel;
    is $t->request($t->base('origin') =~ s{^http://}{}r, port => 'tunnel', method => 'CONNECT')->{code}, 407, "under satisfy any, auth_basic's 407 stands";
}

$t->stop;
done_testing;
