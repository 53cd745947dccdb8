#!/usr/bin/env perl

# $signed_urls_uri holds no token that a reader of the log could mend.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: &link { algorithm: cloudflare, secret: right-secret, fallback: { algorithm: alibaba, secret: right-secret } }
exceptions: [{ <<: *link, path: /open/, fallback: { algorithm: allow } }]
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
END

sub shown { return join ' ', @{ $t->request($_[0]) }{qw(x-status x-uri)} }

my $token = cloudflare(path => '/a') =~ s/.*\?//r;
is shown('/a?' . "dl=1&$token" =~ s/&/$_/gr), 'missing /a?dl=1', "$_ in place of &" for qw(&amp; &amp;amp; &amp%3B &amp%3b %26 \u0026 %5Cu0026 ;);
is shown('/a?' . "$token&dl=1" =~ s/&/&amp;/gr), 'malformed /a?amp;dl=1', 'with the signature first';
is shown("/a?dl=1?$token"), 'missing /a?dl=1&' . $token =~ s/.*&//r, 'after a second ?, where the time alone is left';
is shown('/a?' . escape("dl=1&$token")), 'missing /a?dl%3D1', 'a query that is encoded again';
is shown('/a?' . escape($token)), 'missing /a', 'and starts with the token';
is shown('/a?' . escape(escape($token))), 'missing /a', 'twice over';
is shown('/a?' . "$token&dl=1" =~ s/=/%3d/gr), 'missing /a?dl%3d1', 'only each = is encoded';
is shown("/a$_$token"), 'missing /a', "$_ in place of ?" for qw(& &amp;);
is shown('/a' . escape("?$token")), 'missing /a', 'a URL that is encoded again';
is shown('/a?dl=1&amp;auth_key=1900000000-0-0-' . 'a' x 32), 'missing /a?dl=1', "a fallback's token";
is shown("/a?$_"), "missing /a?$_", "$_ is no token" for 'a=1&amp;b=2', 'imac=1&&x=a;imac=2', 'x=a;mac', 'imac%3D1', 'mac%20x';

my $kept = '/a?next=%2Fb%3Fmac%3D1&amp;mac=2';
is shown("$kept&$token"), "valid $kept", 'a valid link keeps all that is not its own';
my $open = $t->request('/open/a?next=%2Fb%3Fmac%3D1&amp;mac=2');
is "$open->{'x-uri'} $open->{body}", '/open/a?next=%2Fb%3Fmac%3D1&amp;mac=2 /open/a?next=%2Fb%3Fmac%3D1&amp;mac=2', 'an open request goes on as it came';
is shown('/open/a?mac%3D1'), 'open /open/a?mac%3D1', 'and its cache key keeps what an origin may read';

$t->stop;
done_testing;
