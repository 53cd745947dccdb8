#!/usr/bin/env perl

# The debug log shows each step of a request, and the module's lines in it hold no token.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten qw(playlist);
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(plain => 1)->write(
    'policy.yaml' => <<'END',
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: playlist } }
exceptions:
  - { path: /path/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: path } }
END
    map { ("html/$_/main.m3u8" => playlist(2)) } qw(v path quiet),
)->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    error_log %%DIR%%/debug.log debug;
}
server { listen 127.0.0.1:%%PORT_quiet%%; signed_urls_config policy.yaml; }
END

my $link     = cloudflare(path => '/v/main.m3u8');
my $playlist = $t->body($link);
my $redirect = $t->request(cloudflare(path => '/path/main.m3u8'));
is $t->request($redirect->{location})->{code},                        200, 'a grant in the path is used';
is $t->request('/v/seg-1.ts')->{code},                                403, 'a request is refused';
is $t->request(cloudflare(path => '/quiet/main.m3u8'), port => 'quiet')->{code}, 200, 'a request goes to a server with no debug log';
$t->stop;

my $lines = join "\n", slurp($t->dir . '/debug.log') =~ /\[debug\] \S+ \*\d+ (signed_urls .*)/g;
like $lines, qr/^signed_urls \Q$_\E$/m, $_ for split /\n/, <<'END';
server: effect: set path
location: state: Routing, next: Continue
access: verdict: valid, algorithm: cloudflare, rule: "default", mode: On
access: effect: set query
access: state: Routing, next: Refuse(403)
admitted: state: Admitted, next: Continue
content: state: Admitted, next: Respond(302)
response headers: effect: add Set-Cookie
response headers: state: Buffering, next: Buffer
body: effect: set Cache-Control
done: state: Admitted, next: None
END

my %secrets = (
    'the signature'        => $link =~ /mac=([^&]+)/,
    "the playlist's grant" => $playlist =~ /su-grant=(\S+)/,
    'the grant in a path'  => $redirect->{location} =~ /su-grant-([^.]+)/,
    'a key'                => '-secret',
);
unlike $lines,  qr/\Q$secrets{$_}\E/, "no line has $_" for sort keys %secrets;
unlike $t->log, qr/signed_urls access/, 'nothing is logged below level debug';

done_testing;
