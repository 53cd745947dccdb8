#!/usr/bin/env perl

# Which rule a request falls under, in both layouts; fallback, denyCode and rewritePath.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('listed.json' => <<'END', 'exceptions.yaml' => <<'END')->start(<<'END');
{"algorithms": [
	{"name": "allow", "path": "/data/free"},
	{"name": "CLOUDFLARE", "path": "/data", "secret": 1e5000},
	{"name": "deny", "path": "/\ud83c\udfac"}
]}
END
default: { algorithm: deny, denyCode: 404 }
exceptions:
  - { path: /video, pathFilter: ["*/hd/*", "s?/*"], extensions: [.MP4, ts], algorithm: deny }
  - { path: /video/, pathFilter: /trailers/*, algorithm: allow }
  - { path: video, extensions: "*", algorithm: allow }
  - { path: /my%20files/, algorithm: allow }
  - { extensions: css, algorithm: allow }
  - path: /chain
    algorithm: cloudflare
    secret: right-secret
    denyCode: 410
    fallback:
      algorithm: cdn77
      type: QUERY
      secret: other-secret
      denyCode: 418
      fallback: { algorithm: deny }
  - { path: /soft, algorithm: cloudflare, secret: right-secret, fallback: { algorithm: allow } }
  - { path: /whole, algorithm: cloudflare, secret: right-secret, rewritePath: "false" }
  - { path: /kept, algorithm: cdn77, type: PATH, secret: right-secret, rewritePath: false }
END
server { listen 127.0.0.1:%%PORT_listed%%; signed_urls_config listed.json; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
server { listen 127.0.0.1:%%PORT%%; signed_urls_config exceptions.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
END

sub decision {
    my $response = $t->request(@_);
    return join ' ', map { $_ // '-' } @$response{qw(code x-status x-algorithm x-rule)};
}

is decision($_->[0], port => 'listed'), $_->[1], "algorithms: $_->[0]" for (
    ['/other',         '200 open allow default'],
    ['/data/free/x',   '200 open allow /data/free'],
    ['/data/x',        '403 missing cloudflare /data'],
    ['/database',      '403 missing cloudflare /data'],
    ['/DATA/x',        '200 open allow default'],
    ['/%F0%9F%8E%AC/', "403 denied deny /\xf0\x9f\x8e\xac"],
    [cloudflare(path => '/data/x', secret => '1e5000'), '200 valid cloudflare /data'],
);

is decision($_->[0]), $_->[1], "exceptions: $_->[0]" for (
    ['/other',                  '404 denied deny default'],
    ['/video/a/b/hd/c/d.mp4',   '403 denied deny /video'],
    ['/video/hd/d.Ts',          '403 denied deny /video'],
    ['/video/s1/d.mp4',         '403 denied deny /video'],
    ['/video/s%E4%B8%AD/d.mp4', '403 denied deny /video'],
    ['/video/s12/d.mp4',        '200 open allow video'],
    ['/video/hd/d.mp4.txt',     '200 open allow video'],
    ['/video/hd.mp4/d',         '200 open allow video'],
    ['/video/hd/d%2Emp4?x=.js', '403 denied deny /video'],
    ['/video/trailers/d',       '200 open allow /video/'],
    ['/my%20files/d',           '200 open allow /my%20files/'],
    ['/any/style.css',          '200 open allow /'],
    ['/any/css',                '404 denied deny default'],
);

my %other = (path => '/chain/x', secret => 'other-secret');
my $bad   = cloudflare(path => '/chain/x', secret => 'wrong');
is decision(cloudflare(path => '/chain/x')), '200 valid cloudflare /chain', 'the first protection passes';
is decision(cdn77_query(%other)), '200 valid cdn77 /chain', 'the fallback passes';
is decision(cdn77_query(%other, secret => 'right-secret')), '418 bad_signature cdn77 /chain', 'it inherits no secret';
is decision('/chain/x'), '418 missing cloudflare /chain', 'with no token the first speaks, and the last denyCode counts';
is decision(cdn77_query(%other, expires => time - 9)), '418 expired cdn77 /chain', 'the one that found a token speaks';
my $both = $t->request(cdn77_query(%other, expires => time - 9) . '&' . ($bad =~ s/.*\?//r) . '&x=1');
is "$both->{'x-status'} $both->{'x-uri'}", 'bad_signature /chain/x?x=1', 'of two the first speaks, and neither is shown';
is decision('/soft/x'), '200 open allow /soft', 'allow as a fallback';

for my $link (cloudflare(path => '/whole/x'), cdn77_path(path => '/kept/x')) {
    my $response = $t->verdict_is($link, 'valid', 'rewritePath: false');
    is $response->{body}, $link, 'the origin gets the whole URL';
    like $response->{'x-uri'}, qr{^/\w+/x$}, 'the variable is clean even so';
}

$t->stop;
done_testing;
