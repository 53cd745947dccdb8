#!/usr/bin/env perl

# Cloudflare's WAF tokens.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: cloudflare-waf, secret: right-secret, ttl: 900 }
exceptions:
  - { path: /named/, algorithm: cloudflare-waf, secret: right-secret, ttl: 900, signField: token }
  - { path: /worker/, algorithm: cloudflare-waf, secret: right-secret, ttl: 900, signQuery: false }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

sub waf {
    my %link = link_defaults(@_);
    my ($issued, $sent) = map { $_ - 900 } @link{qw(expires sent_expires)};
    return $link{sent_path} . ($link{path} =~ /\?/ ? '&' : '?') . "verify=$sent-" . escape(base64(hmac_sha256("$link{path}$issued", $link{secret})));
}

$t->basics('cloudflare-waf' => '/v/a/file',     \&waf);
$t->basics(signField        => '/named/a/file', sub { waf(@_) =~ s/verify=/token=/r });

my $link = waf(path => '/v/a/file?w=1');
is $t->verdict_is($link, 'valid', 'with a query')->{'x-uri'}, '/v/a/file?w=1', 'which stays';
$t->verdict_is($link =~ s/w=1/w=2/r, 'bad_signature', 'and is signed');
$t->verdict_is("$link&h=1", 'malformed', 'the token must be last');
$t->verdict_is($link =~ s/w=1&verify=/w=&verify=1/r, 'malformed', 'a digit cannot move into the time');

$t->basics('signQuery: false' => '/worker/a/file', \&waf);
is $t->verdict_is(waf(path => '/worker/a/file') =~ s/\?(.*)/?w=1&$1&h=2/r, 'valid', 'an unsigned query around the token')->{'x-uri'},
    '/worker/a/file?w=1&h=2', 'which stays';
$t->verdict_is(waf(path => '/worker/a/file?w=1'), 'bad_signature', 'a signed one is not taken');
$t->verdict_is(waf(path => '/v/a/file') =~ s/\?/?w=1&/r, 'bad_signature', 'nor an unsigned one by default');

$t->stop;
done_testing;
