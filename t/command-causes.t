#!/usr/bin/env perl

# signed-urls verify names a cause only when that explains the link: wrappers, links that are cut short, a JWT's
# claims, and tokens of another rule.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 hmac_sha256_hex);
use JSON::PP qw(decode_json encode_json);
use Test::More;

use SignedUrls::Grant;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Wrappers;

my $t = SignedUrls::Nginx->new->key_pair(ec => 'EC')->serve(qw(/one/a.m3u8 /top/a.m3u8))->write('open.yaml' => <<'END', 'policy.yaml' => <<'END');
default: { algorithm: allow }
exceptions: [{ path: /video/, algorithm: cloudflare, secret: right-secret }]
END
default: { algorithm: cloudflare, secret: default-secret, session: { secret: default-session } }
exceptions:
  - { path: /video/, algorithm: cloudflare, secret: right-secret }
  - { path: /one/, algorithm: cloudflare, secret: right-secret, session: { secret: shared-session } }
  - { path: /two/, algorithm: cloudflare, secret: right-secret, session: { secret: shared-session } }
  - { path: /three/, algorithm: cloudflare, secret: right-secret, session: { secret: third-session } }
  - { path: /list/new/, algorithm: cloudflare, secret: right-secret, session: { secret: list-session, carrier: playlist } }
  - { path: /list/, algorithm: cloudflare, secret: right-secret, session: { secret: list-session, carrier: playlist } }
  - { path: /chain/, algorithm: cloudflare, secret: right-secret, fallback: { algorithm: cloudflare, secret: older-secret } }
  - { path: /closed/, algorithm: deny }
  - { path: /akamai/, algorithm: akamai, secret: aabbccdd }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /cdn77/, algorithm: cdn77, type: QUERY, secret: right-secret }
  - { path: /own/, algorithm: custom, hash: hmac-sha256, template: $uri|$arg_u|$arg_e, signature: $arg_s, expires: $arg_e, secret: right-secret }
  - { path: /front/, algorithm: cloudfront, keys: [{ name: K2JCJMDEHXQW5F, publicKeyFile: ec.pem }] }
  - { path: /jwt/, algorithm: jwt, secret: a-secret-of-thirty-two-bytes-or-more }
  - path: /claims/
    algorithm: jwt
    secret: a-secret-of-thirty-two-bytes-or-more
    claims: { iss: shop, level: 2, host: $host, sid: $cookie_sid }
END
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
my ($base, $end) = ('http://cdn.example', time + 600);

sub verify { return run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', @_) }
sub cause  { return decode_json(verify('--json', @_)->{out})->{cause} // 'none' }

my $link = $base . cloudflare(path => '/video/a%20b~~c_d-e.mp4', expires => $end);
my ($expired, $forged, $newline) = map { $base . cloudflare(path => '/video/a', @$_) } [expires => 1_700_000_000], [secret => 'unknown'], [secret => "right-secret\n"];

subtest 'wrappers' => sub {
    like cause(safe_links($link)),      qr/^the link is inside .*Outlook Safe Links\)$/, 'Safe Links';
    like cause(proofpoint_v2($link)),   qr/^the link is inside .*URL Defense\)$/,        'Proofpoint, version 2';
    like cause(proofpoint_v3($link)),   qr/^the link is inside .*URL Defense\)$/,        'Proofpoint, version 3';
    like cause(google_redirect($link)), qr/^the link is inside .*Google's redirect\)$/,  'Google';
    like cause('https://filter.example/1a/' . escape($link)),  qr/^the link is inside a wrapper/, 'an unknown filter, in the path';
    like cause('https://filter.example/?u=' . base64url($link)), qr/^the link is inside a wrapper/, 'or in base64';
    like cause('<' . safe_links(proofpoint_v3($link =~ s/&/&amp;/r)) . '>'), qr/brackets.*Safe Links.*URL Defense.*&amp;/, 'one inside another';
    like cause(safe_links($expired)), qr/Safe Links\); without that, it is expired/,      'around an expired link';
    like cause(safe_links($newline)), qr/Safe Links\), and the signer's secret ends with/, "around a signer's mistake";
    is cause(safe_links($forged)), 'none', 'a wrapper does not explain a forged link';
    is cause("$link&next=" . escape($link)), 'none', 'a valid link is no wrapper';
    like run($COMMAND, 'verify', '--config', $t->dir . '/open.yaml', safe_links($link))->{out}, qr/^status +open\n.*^likely cause .*Safe Links/ms,
        "the wrapper's own path may be open";
};

subtest 'punctuation' => sub {
    like cause($_), qr/^the link is inside brackets/, s/\Q$link/LINK/r
        for "<$link>", "<URL:$link>", "(<$link>).", "“$link”", qq("$link",), "**$link**", "[Download]($link)", "&lt;$link&gt;";
    like cause('<' . $link =~ s/\Q$base//r . '>'), qr/^the link is inside brackets/, 'around a path';
    like cause('<' . $link =~ s/&/\n&/r . '>'),    qr/brackets.*broken over lines/,  'and a line break';
    is cause("<$forged>"), 'none', 'brackets do not explain a forged link';
    is run($COMMAND, 'verify', '--config', $t->dir . '/open.yaml', "<$link>")->{exit}, 1, 'text in brackets is not an open path';
    is verify('<no link>')->{exit}, 2, 'brackets with no URL in them';
};

sub jwt {
    my ($path, %claims) = @_;
    my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded(encode_json({ exp => $end, path => $path, %claims }));
    return "$base$path?token=$signed." . unpadded(hmac_sha256($signed, 'a-secret-of-thirty-two-bytes-or-more'));
}

sub cloudfront {
    my $policy    = qq({"Statement":[{"Resource":"$base/front/*","Condition":{"DateLessThan":{"AWS:EpochTime":$_[0]}}}]});
    my $signature = succeed({ input => $policy }, qw(openssl dgst -sha1 -sign), $t->dir . '/ec.key');
    return sprintf "$base/front/a?Policy=%s&Signature=%s&Key-Pair-Id=K2JCJMDEHXQW5F", map { base64($_) =~ tr{+=/}{-_~}r } $policy, $signature;
}

subtest 'cut short' => sub {
    my %links = (
        cloudflare => $link,
        akamai     => $base . akamai(path => '/akamai/a', expires => $end),
        edgecdnx   => $base . edgecdnx(base => $base, path => '/edge/a', expires => $end),
        cdn77      => $base . cdn77_query(path => '/cdn77/a', expires => $end),
        custom     => "$base/own/a?e=$end&s=" . hmac_sha256_hex("/own/a||$end", 'right-secret'),
        jwt        => jwt('/jwt/a'),
        cloudfront => cloudfront($end),
    );
    for my $name (sort keys %links) {
        like cause(substr $links{$name}, 0, -2), qr/^the link was cut short: with 2 more characters/, "$name: the lost end is worked out";
    }
    like cause(substr $links{custom}, 0, -21), qr/^the link was cut short: with 21 more/, 'hex that has the length of base64';
    for ([cloudflare => 7], [cloudflare => 14], [cloudflare => 30], [akamai => 68], [edgecdnx => 78], [jwt => 60], [cloudfront => 40]) {
        my ($name, $lost) = @$_;
        like cause(substr $links{$name}, 0, -$lost), qr/^the URL ends before its token is complete/, "$name: $lost characters cannot be worked out";
    }
    is cause(substr $forged, 0, -2),           'none', 'no digits explain a forged link';
    is cause($link =~ s/mac=..../mac=/r),      'none', 'a short signature that is not at the end';
    is cause($links{jwt} =~ s/.$/B/r),         'none', 'a JWT of full length whose last character is wrong';
    is cause($links{cloudfront} =~ s/Signature=/Signature=!/r), 'none', 'a fault before the end';
    is cause("$base/video/a?w=1"),             'none', 'a URL that never had a token';
};

subtest "a JWT's claims" => sub {
    my %good  = (iss => 'shop', level => 2, host => 'cdn.example', sid => 's3ssion');
    my $cause = sub { cause('--cookie', 'sid=s3ssion', jwt('/claims/a', %good, @_)) };
    is $cause->(iss => ['other', 'shop']), 'none', 'all are right';
    is $cause->(iss => 'other'),           'the claim iss is "other", and the policy asks for "shop"', 'another value';
    is $cause->(host => 'a'),              'the claim host is "a", and the policy asks for $host, which is "cdn.example"', 'a variable';
    is $cause->(sid => 'a'),               'the claim sid is "a", and the policy asks for the value of $cookie_sid', "a cookie's value is not shown";
    like $cause->(iss => 1, level => undef), qr/^the claim iss is 1, .*; the claim level is null, /, 'two at once';
    like cause(jwt('/claims/a')),            qr/^the claim iss is missing/,                          'none at all';
    is $cause->(aud => 'api'),             q(the claim aud is "api", and the policy's claims has no aud), 'an audience';
    is $cause->(path => '/b/*'),           'the claim path is "/b/*", and it must cover "/claims/a"',     'the path';
    like $cause->(nbf => $end - 1),        qr/^the claim nbf is \d+, and the time is/,    'the start';
    like $cause->(exp => $end * 1000),     qr/the claim exp in milliseconds/,             'milliseconds';
    like verify(jwt('/jwt/a', nbf => 'now'))->{out}, qr/^status +malformed \(the token's nbf is not/, 'a time that is text';
    like verify(jwt('/claims/a', iss => "\e[2J\n\x{9b}\x{202e}" . 'x' x 500))->{out}, qr/^likely cause +the claim iss is "[ -~]{99,130}\.\.\., and/m,
        'a value is shortened, and cannot act on a terminal';
    unlike cause(jwt('/claims/a', iss => 'other') =~ s/\.[^.]*$/'.' . 'A' x 43/er), qr/claim/, 'the claims of a forged token are not read';
};

subtest 'another rule' => sub {
    my $cookie_for = sub { cookie_of($t->request(cloudflare(@_), host => 'cdn.example')) };
    my $one = $cookie_for->(path => '/one/a.m3u8');
    my $top = $cookie_for->(path => '/top/a.m3u8', secret => 'default-secret');
    for my $rule (qw(two three video closed)) {
        like cause('--cookie', $one, "$base/$rule/one/a.ts"), qr{^the grant was issued under rule /one/ \(line 4\), but this path falls under rule /$rule/}, "a cookie under /$rule/";
    }
    like cause('--cookie', $top, "$base/video/a.ts"), qr/^the grant was issued under rule default/, "the default rule's cookie";
    my $grant = url_grant(secret => 'list-session', rule => '/list/', host => 'cdn.example', expires => $end, link => 'x' x 12, for => ['/list/new/a.ts']);
    like cause("$base/list/new/a.ts?su-grant=$grant"), qr{^the grant was issued under rule /list/ }, "a playlist's grant";
    is cause("$base/list/b.ts?su-grant=$grant"), 'none', 'a grant for another URL';

    my $by_default = sub { cause($base . cloudflare(secret => 'default-secret', @_)) };
    like $by_default->(path => '/video/a'),  qr/another rule's key.* line 1$/,               "a link with the default rule's key";
    like $by_default->(path => '/closed/a'), qr/^the link would be valid under rule default/, 'or for a path that is denied';
    is $by_default->(path => '/closed/a', secret => "default-secret\n"), 'none', 'where no secret would help';
    like cause(cloudflare(path => '/chain/a', secret => 'older-secret', expires => 1_700_000_000)), qr/^the signature is right for the fallback cloudflare, where it is expired/,
        "a fallback's expired link";

    is cause('--cookie', $one, '--now', $end + 200_000, $base . cloudflare(path => '/one/a.ts', secret => 'unknown')), 'none',
        "an old cookie's signature does not count for a forged link";
};

like cause(cloudfront($end * 1000)), qr/wrote milliseconds/, "milliseconds in CloudFront's policy";
is cause(cloudfront(253_402_300_799)), 'none', 'the year 9999 is not milliseconds';
is cause($forged =~ s/&/&amp;/r), 'none', '&amp; does not explain a forged link';
like cause("/own/a?u=a%40b&e=$end&s=" . hmac_sha256_hex("/own/a|a\@b|$end", 'right-secret')), qr/template: "\$uri\|\$\{decoded:arg_u\}\|\$arg_e"/,
    'a value that is signed decoded was not encoded twice';

$t->stop;
done_testing;
