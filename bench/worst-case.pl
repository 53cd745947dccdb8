#!/usr/bin/env perl

# The worker's CPU time for the costliest requests that fit nginx's default size limits.
# Each protection has a session, and itself again as its fallback. An argument is a pattern that
# selects protections.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Cases;
use SignedUrls::Cat qw(array bytes cat catu integer mac0 mapping text);
use SignedUrls::Jwt qw(jwt_of_json);
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $SECRET = 'aabbccdd' x 4;
my $BASE   = 'http://cdn.example.com';
my $TIME   = 2_100_000_000;
my ($HEX, $B64) = (sub { 'a' x $_[0] }, sub { 'A' x $_[0] });

my %PATHS = (
    'a deep path'           => '/a' x 3700,
    'a long encoded path'   => '/%61' . '~a' x 3700,
    'a path of escapes'     => '/' . '%20' x 2450,
    'a path of wide names'  => '/%61' . ('/' . 'b' x 230) x 32,
    'a path for wildcards'  => '/' . 'a' x 7400,
    'a path of raw bytes'   => '/%61' . "\xff" x 7400,
);

# A line of cookies is at most 8 KiB, and nginx has four such buffers, one of them for the target.
sub pile {
    my (@cookies) = @_;
    my @lines = ('');
    for my $cookie (@cookies) {
        push @lines, '' if length "$lines[-1]$cookie" > 8000;
        $lines[-1] .= "$cookie;";
    }
    return [map {"Cookie: $_"} grep {defined} @lines[0 .. 2]];
}

my @GRANTS = map { session_cookie(prefix => "$BASE/" . 'x' x 750, key => '', secret => "forged $_") } 1 .. 8;

sub forged_jwt {
    my ($alg, $signature, $number) = @_;
    return 'token=' . unpadded(qq({"alg":"$alg","x":[) . '[],' x 300 . "$number]}") . '.' . $B64->(1000) . ".$signature";
}

# Tokens with a valid signature and a costly regular expression, which matches no request.
$SignedUrls::Cat::CAT_SECRET = $SignedUrls::Jwt::JWT_SECRET = $SECRET;
sub costly_regex { return ".*[a/%].{$_[0]}#" }

sub forged_cat {
    my ($alg) = @_;
    my $header = mapping(map { $_ => array((array()) x 10) } 100 .. 163);
    my $envelope = sub { array(@_[0 .. 2], bytes("\x11" x ($alg == 5 ? 32 : 64))) };
    return 'CAT=' . mac0('x' x 1000, protected => mapping(1 => integer($alg)), unprotected => $header, envelope => $envelope);
}

# For each protection: forged tokens as a query, a start of the path, and cookies.
my @PROTECTIONS = (
    ['akamai, escapeEarly: true', '', '', map {"__token__=exp=$TIME~id=%2$_~hmac=" . $HEX->(64)} 1 .. 8],
    ['alibaba, hash: sha512, signatureFormat: "[S][E][T]"', join('&', "auth_key=$TIME-0-0-" . $HEX->(128), 'KEY1=' . $HEX->(128), 'KEY2=7d2b7500', 'sign=' . $HEX->(128), 'time=7d2b7500'), ''],
    ['alibaba', '', '/203001010000/' . $HEX->(32)],
    ['bunny, bindClientIp: true', 'token=HS256-1-' . $B64->(43) . "&expires=$TIME&token_ignore_params=true&token_countries=GB", ''],
    ['bunny-basic', 'token=' . $B64->(22) . "&expires=$TIME", ''],
    ['cdn77, type: QUERY', 'secure=' . $B64->(22) . ",$TIME", ''],
    ['cdn77, type: PATH', '', '/' . $B64->(22) . ",$TIME"],
    ['cdn77, type: COOKIE', '', '', map { ("token=$_" . $B64->(21), 'expiry=' . ($TIME + $_)) } 1 .. 8],
    ['cloudflare', 'mac=' . $B64->(43) . "&expiry=$TIME", ''],
    ['azure, account: example', 'sv=2020-12-06&sr=d&sdd=1&sp=r&se=2030-01-01&rscd=a+b&sig=' . $B64->(43), ''],
    ['cloudflare-images', "exp=$TIME&sig=" . $HEX->(64), ''],
    ['cloudflare-waf, ttl: 60', "verify=$TIME-" . $B64->(43), ''],
    ['cloudfront RSA', '', '', map { map {"CloudFront-$_"} "Expires=$TIME", "Signature=B$_" . $B64->(340), 'Key-Pair-Id=k1' } 1 .. 8],
    ['cloudfront EC', '', '', map { map {"CloudFront-$_"} "Expires=$TIME", 'Key-Pair-Id=k1',
        'Signature=' . base64("\x30\x44" . ("\x02\x20" . chr(0x10 + $_) x 32) x 2) =~ tr{+=/}{\-_~}r } 1 .. 8],
    ['custom, hash: hmac-sha512, signature: $arg_st, expires: $arg_e, template: "$base_url$request_uri$uri$remote_addr"', "e=$TIME&st=" . $HEX->(128), ''],
    ['edgecdnx', 'EX-UrlPrefix=YQ%3D=' . "&EX-Expires=$TIME&EX-KeyName=k1&EX-Sign=" . $HEX->(64), ''],
    ['fastly', "token=${TIME}_" . $HEX->(40), ''],
    ['google-cdn', "Expires=$TIME&KeyName=k1&Signature=" . $B64->(27), '', map {'Cloud-CDN-Cookie=URLPrefix=%41' . $B64->(1300) . ":Expires=$TIME:KeyName=k1:Signature=" . $B64->(27)} 1 .. 8],
    ['jwt, from: [query, cookie]', '', '', map { forged_jwt(HS512 => $B64->(86), $_) } 1 .. 8],
    ['jwt EC', '', '', map { forged_jwt(ES256 => unpadded(chr(0x10 + $_) x 64), $_) } 1 .. 8],
    ['jwt P-384', '', '', map { forged_jwt(ES384 => unpadded(chr(0x10 + $_) x 96), $_) } 1 .. 8],
    ['jwt P-521', '', '', map { forged_jwt(ES512 => unpadded(join '', ("\1" . chr(0x10 + $_) x 65) x 2), $_) } 1 .. 8],
    ['cat', '', '', map { forged_cat(5) } 1 .. 8],
    ['cat EC', '', '', map { forged_cat(-7) } 1 .. 8],
    ['cat, requireScope: true', '', '', map { 'CAT=' . cat(catu(3 => [4 => \array(text(costly_regex($_)), text('x'))])) } 12 .. 19],
    ['uri-signing', '', '', map { 'URISigningPackage=' . jwt_of_json(qq({"exp":$TIME,"cdniuc":"regex:${\ costly_regex($_)}"})) } 30 .. 37],
    ['gcs RSA', 'X-Goog-Algorithm=GOOG4-RSA-SHA256&X-Goog-Credential=k1/20300101/r/storage/goog4_request&X-Goog-Date=20300101T000000Z'
        . '&X-Goog-Expires=60&X-Goog-SignedHeaders=cookie;host&X-Goog-Signature=' . '1' x 512, ''],
    ['protectserve', '', '/badurl=' . base64("$BASE/" . 'x' x 120) . ";dirmatch=true;expiretime=$TIME/" . $HEX->(64)],
    ['s3', 'X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=k1/20300101/r/s3/aws4_request&X-Amz-Date=20300101T000000Z&X-Amz-Expires=60'
        . '&X-Amz-SignedHeaders=cookie;host&X-Amz-Signature=' . $HEX->(64), ''],
    ['s3, versions: [2], bucket: b', "AWSAccessKeyId=k1&Expires=$TIME&Signature=" . 'A' x 27 . join('', map {"&x-amz-$_=a"} 1 .. 64), ''],
    ['secure-link, template: "$secure_link_expires$uri$arg_a$arg_b$secret"', 'md5=' . $B64->(22) . "&expires=$TIME", ''],
);

sub start {
    my ($protection, $keys, $length) = @_;
    my ($algorithm, $kind) = $protection =~ /^(cat|cloudfront|gcs|jwt) ([\w-]+)/ ? ($1, $2) : ($protection);
    $algorithm .= ', from: cookie' if $protection =~ /^jwt /;
    my $list = sub { '[' . join(', ', map {"{ name: k$_, $_[0] }"} 1 .. $keys) . ']' };
    my $one  = "algorithm: $algorithm, keys: " . $list->($kind ? 'publicKeyFile: key.pem' : "secret: $SECRET");
    $one .= ', session: { keys: ' . $list->("secret: $SECRET") . ' }' if $algorithm !~ /edgecdnx/;
    my $chain = "{ $one" . ", fallback: { $one" x ($length - 1) . ' }' x $length;
    my $t     = nginx_for({ module => 1, server => 'signed_urls_config policy.yaml; signed_urls_log_level debug;', files => { 'policy.yaml' => <<"END" } });
default: $chain
exceptions: [{ pathFilter: ["*a*a*a*a*a*a*a*a*b*c", "*aaaaaaa?b*", "*a?????????c"], algorithm: deny }]
END
    if ($kind && $kind =~ /^P-/) {
        my $private = succeed(qw(openssl genpkey -algorithm EC -pkeyopt), "ec_paramgen_curve:$kind");
        $t->write('key.pem' => succeed({ input => $private }, qw(openssl pkey -pubout)));
    } elsif ($kind) {
        $t->key_pair(key => $kind);
    }
    return $t->start;
}

# Microseconds a request, over a batch.
sub cpu {
    my ($t, $target, $headers) = @_;
    my $connection = $t->connect;
    my $used       = sub { (split ' ', slurp('/proc/' . $t->pid . '/schedstat'))[0] };
    my $before     = $used->();
    for (1 .. 20) {
        my $code = $connection->request($target, host => 'cdn.example.com', headers => $headers)->{code};
        $code == 403 or die "nginx answered $code: the request must be forged, and within the limits\n";
    }
    return ($used->() - $before) / 20_000;
}

sub requests {
    my (undef, $query, $start, @cookies) = @_;
    my $forged = pile(@cookies, @GRANTS, ('a=b') x 6000);
    return (map { [$_, "$start$PATHS{$_}?$query", $forged] } sort keys %PATHS),
        ['a pile of parameters', "$start/a?" . 'a&' x 3700 . $query, $forged],
        ['250 long parameters',  "$start/a?" . join('&', (map { '%61' x 8 . (999 - $_) } 1 .. 250), $query), $forged];
}

# The machine's speed drifts, so each case is measured in several rounds, in turn with the others.
sub measure {
    my (@cases) = @_;
    for (1 .. 9) {
        push @{ $_->{times} }, cpu($_->{nginx}, @{ $_->{request} }[1, 2]) for @cases;
    }
    $_->{time} = median(@{ $_->{times} }) for @cases;
    return @cases;
}

my @costliest = measure(map {
    my ($protection, $t) = ($_->[0], start($_->[0], 2, 2));
    (sort { $b->{time} <=> $a->{time} } measure(map { { protection => $protection, nginx => $t, request => $_ } } requests(@$_)))[0];
} grep { $_->[0] =~ ($ARGV[0] // '.') } @PROTECTIONS);
print "| Protection | Costliest target | Microseconds |\n| --- | --- | ---: |\n";
printf "| `%s` | %s | %.0f |\n", $_->{protection} =~ s/, template.*//r, $_->{request}[0], $_->{time} for @costliest;

# A JWT without a kid is tried with at most four public keys, so its cost stops growing there.
my @by_cost = sort { $b->{time} <=> $a->{time} } @costliest;
my ($jwt)   = grep { $_->{protection} =~ /^jwt / } @by_cost;
my ($other) = grep { $_->{protection} !~ /^jwt / } @by_cost;
for (grep { $_->[0] } [$other, [8, 2], [16, 2]], [$jwt, [1, 1], [4, 8]]) {
    my ($worst, @sizes) = @$_;
    printf "\n| Keys | The protection and its fallbacks | Microseconds for `%s` |\n| ---: | ---: | ---: |\n", $worst->{protection} =~ s/,.*//r;
    printf "| %d | %d | %s |\n", @{ $_->{size} }, thousands($_->{time})
        for measure(map { { size => $_, nginx => start($worst->{protection}, @$_), request => $worst->{request} } } [2, 1], [2, 2], [2, 4], [2, 8], [4, 2], @sizes);
}
