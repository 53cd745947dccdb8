#!/usr/bin/env perl

# responseHeaders under custom and secure-link: a template signs the parameters that it names.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use Digest::SHA qw(hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: secure-link, secret: right-secret, responseHeaders: true, template: "$secure_link_expires$uri|${arg_response-content-language}|$secret" }
exceptions:
  - { path: /all/, algorithm: custom, secret: right-secret, responseHeaders: true, hash: hmac-sha256, template: $request_uri, signature: $arg_s, expires: $arg_e }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
END

my $end = time + 600;
sub named  { return '/a?md5=' . unpadded(md5("$end/a|$_[0]|right-secret")) . "&expires=$end&$_[1]" }
sub answer { return join ' ', map { $_ // '-' } @{ $t->request(@_) }{qw(content-language content-disposition body)} }

my $both = 'response-content-language=de&response-content-disposition=inline';
is answer("/all/a?$both&e=$end&s=" . hmac_sha256_hex("/all/a?$both&e=$end", 'right-secret')), 'de inline /all/a', '$request_uri signs all';
is answer(named(de => $both)), 'de - /a?response-content-disposition=inline', '$arg_NAME signs one';
like answer(named(de => 'Response-Content-Language=de')), qr/^de /, 'which other letter case does not hide';
like answer(named('' => 'response%2Dcontent-language=de')), qr{^- - /a\?}, 'and an escaped name does not pass for';

$t->stop;
done_testing;
