#!/usr/bin/env perl

# A request with a grant may repeat the link's token, the manifest's grant and the query that the
# manifest orders. The upstream gets only what is signed.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $manifest = <<'END';
<MPD><Period><AdaptationSet><SupplementalProperty><UrlQueryInfo queryTemplate="$querypart$" useMPDUrlQuery="true" queryString="k=v"/>
</SupplementalProperty><Representation><SegmentURL media="1.ts"/><SegmentURL media="2.ts?mac=own"/></Representation></AdaptationSet></Period></MPD>
END
my $t = SignedUrls::Nginx->new->write((map { ("html/$_/main.mpd" => $manifest) } qw(v kept rewritten prefix)), 'policy.yaml' => <<'END');
default: &all { algorithm: cloudflare, secret: right-secret, session: { secret: other, carrier: playlist } }
exceptions:
  - { <<: *all, path: /kept/, rewritePath: false }
  - { <<: *all, path: /prefix/, algorithm: akamai, secret: aabbccdd, rewritePath: false }
END
$t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location ~ ^/rewritten/.*\.ts$ { rewrite ^ $uri?added=1 break; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location ~ \.ts$ { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

sub query_of  { return $_[0] =~ s/.*?\?//r }
sub grants_of { return $t->body($_[0]) =~ /(su-grant=[\w-]+)/g }

for my $folder (qw(v kept)) {
    my $link = cloudflare(path => "/$folder/main.mpd");
    my ($grant, $other_grant) = grants_of($link);
    my $segment = "/$folder/1.ts";
    my %tokens  = (
        "the manifest's token" => query_of($link),
        'an invalid token'     => 'mac=x;id=2&expiry=y',
        'an expired token'     => query_of(cloudflare(path => $segment, expires => time - 10)),
        'a token, twice'       => join('&', (query_of($link)) x 2),
        'another grant'        => $other_grant,
    );
    for my $name (sort keys %tokens) {
        is $t->body("$segment?$grant&$tokens{$name}"),     $segment,       "$folder: $name after the grant is dropped";
        is $t->body("$segment?$tokens{$name}&$grant"),     $segment,       "$folder: $name before the grant is dropped";
        is $t->body("$segment?$grant&$tokens{$name}&k=v"), "$segment?k=v", "$folder: the ordered query is kept beside $name";
        is $t->body("$segment?$grant&$tokens{$name}&$_"), 'status 403', "$folder: $name does not admit $_" for qw(k=w x=1 k=v&k=v);
        is $t->body("/$folder/3.ts?$grant&$tokens{$name}"), 'status 403', "$folder: $name does not admit another file";
    }
    is $t->body("$segment?$grant&expiry=1"), 'status 403', "$folder: a parameter of the token without its signature is not a token";
    is $t->body("/$folder/2.ts?mac=own&$other_grant$_"), $folder eq 'kept' ? '/kept/2.ts?mac=own' : '/v/2.ts',
        "$folder: a URL's own parameter with the token's name is still signed"
        for '', '&' . query_of($link);
    is $t->request("$segment?$grant&" . query_of($link))->{'x-uri'}, $segment, "$folder: \$signed_urls_uri has neither";
}

my $prefix_link = akamai(path => '/prefix/main.mpd', acl => '/prefix/*');
my ($grant) = grants_of($prefix_link);
my $token = query_of($prefix_link);
is $t->body("/prefix/1.ts?$grant&$token"), "/prefix/1.ts?$token", 'rewritePath: false keeps a token that is valid for the URL';

($grant) = grants_of(cloudflare(path => '/rewritten/main.mpd'));
is $t->body("/rewritten/1.ts?$grant" . join '', map {"&mac=$_"} 1 .. 31), '/rewritten/1.ts?added=1', 'the token is removed from a rewritten query';
is $t->body("/rewritten/1.ts?$grant" . join '', map {"&mac=$_"} 1 .. 32), 'status 403', 'more than 32 such parameters are refused';

$t->stop;
done_testing;
