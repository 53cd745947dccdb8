#!/usr/bin/env perl

# A link with a restriction that a grant cannot hold starts no session. jwt-sessions.t has those of a JWT.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 hmac_sha256_hex sha256_hex);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t      = SignedUrls::Nginx->new;
my $custom = 'algorithm: custom, secret: right-secret, hash: hmac-sha256, signature: $arg_s, expires: $arg_e';
my $s3     = 'algorithm: s3, keys: [{ name: id, secret: right-secret }]';
my $rules  = join '', map { my $session = "session: { secret: session-secret, carrier: $_ }"; <<"END" } qw(cookie playlist);
  - { path: /$_/s3/, $s3, $session }
  - { path: /$_/uploads/, $s3, methods: [GET, PUT], $session }
  - { path: /$_/jwt/, algorithm: jwt, secret: $JWT_SECRET, methods: [GET, PUT], $session }
  - { path: /$_/method/, $custom, template: "\$uri|\$arg_e|\$request_method", $session }
  - { path: /$_/user/, $custom, template: "\$uri|\$arg_e|\$remote_user", $session }
  - { path: /$_/scheme/, $custom, template: "\$uri|\$arg_e|\$scheme", $session }
END
$t->write('policy.yaml' => "default: { algorithm: deny }\nexceptions:\n$rules")->start(<<'END');
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_app%%; } }
server { listen 127.0.0.1:%%PORT_app%%; return 200 "#EXTM3U\n1.ts\n"; }
END

# Presigns a playlist in $folder. Takes method, header (a name, whose value is "v") and query.
sub presigned {
    my ($folder, %link) = @_;
    my ($day, $date) = do { my @now = gmtime; map { strftime $_, @now } '%Y%m%d', '%Y%m%dT%H%M%SZ' };
    my %headers = (host => '127.0.0.1:' . $t->port, map { ($_ => 'v') } $link{header} // ());
    my ($names, $scope) = (join(';', sort keys %headers), "$day/us-east-1/s3/aws4_request");
    my $query = join '&', 'X-Amz-Algorithm=AWS4-HMAC-SHA256', 'X-Amz-Credential=' . escape("id/$scope"), "X-Amz-Date=$date", 'X-Amz-Expires=600',
        'X-Amz-SignedHeaders=' . escape($names), $link{query} // ();
    my $request = join "\n", $link{method} // 'GET', "$folder/a.m3u8", $query, (map {"$_:$headers{$_}"} sort keys %headers), '', $names, 'UNSIGNED-PAYLOAD';
    my $key     = 'AWS4right-secret';
    $key = hmac_sha256($_, $key) for split m{/}, $scope;
    return "$folder/a.m3u8?$query&X-Amz-Signature=" . hmac_sha256_hex(join("\n", 'AWS4-HMAC-SHA256', $date, $scope, sha256_hex($request)), $key);
}

sub templated {
    my ($folder, $value, $expires) = (@_, time + 600);
    return "$folder/a.m3u8?e=$expires&s=" . hmac_sha256_hex("$folder/a.m3u8|$expires|$value", 'right-secret');
}

# Returns the request for a segment, or nothing if the link, which must be valid, starts no session.
sub segment {
    my ($link, @request) = @_;
    my ($response, $path) = ($t->request($link, @request), $link =~ s/a\.m3u8.*/1.ts/r);
    die "$link is $response->{'x-status'}\n" if $response->{code} != 200;
    return ($path, cookie => cookie_of($response)) if $response->{'set-cookie'};
    return map {"$path?$_"} $response->{body} =~ /(su-grant=.*)/;
}

sub session_line {
    my ($link, @flags) = @_;
    return (succeed($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', @flags, $t->base . $link) =~ /^session +(.*)/m)[0];
}

for my $carrier (qw(cookie playlist)) {
    $t->verdict_is([segment(presigned("/$carrier/s3"))], 'valid', "$carrier: a plain s3 link starts a session");
    $t->verdict_is([segment(presigned("/$carrier/s3", header => 'x-amz-meta-a', query => 'x-amz-meta-a=v'))], 'valid', "$carrier: so does one whose header is in its query");

    my $link = presigned("/$carrier/s3", header => 'x-device');
    is_deeply [segment($link, headers => ['X-Device: v'])], [], "$carrier: a signed header starts none";
    is session_line($link, '--header', 'X-Device: v'), 'the link starts none: the link signs a request header, which a grant cannot hold', "$carrier: verify says so";

    $link = presigned("/$carrier/uploads", method => 'PUT');
    is_deeply [segment($link, method => 'PUT')], [], "$carrier: a link for PUT starts none";
    is session_line($link, qw(--method PUT)), 'the link starts none: the link is signed for a method other than GET or HEAD', "$carrier: verify says so";
    my @segment = segment(presigned("/$carrier/uploads"));
    $t->verdict_is(\@segment, 'valid', "$carrier: a link for GET starts one under the same rule");
    $t->verdict_is([@segment, method => 'PUT'], 'wrong_method', "$carrier: whose grant allows no PUT");
    $link = jwt("/$carrier/jwt/a.m3u8", path => "/$carrier/jwt/a.m3u8", signed_urls => { methods => ['PUT'] });
    is_deeply [segment($link, method => 'PUT')], [], "$carrier: a JWT to upload a playlist starts none";

    $t->verdict_is([segment(templated("/$carrier/method", 'GET'))], 'valid', "$carrier: \$request_method, signed for GET");
    is_deeply [segment(templated("/$carrier/method", 'DELETE'), method => 'DELETE')], [], "$carrier: and for DELETE";
    $t->verdict_is([segment(templated("/$carrier/scheme", 'http'))], 'valid', "$carrier: \$scheme is no restriction on the client");
    $t->verdict_is([segment(templated("/$carrier/user", ''))], 'valid', "$carrier: nor is an empty \$remote_user");
    $link = templated("/$carrier/user", 'ann');
    is_deeply [segment($link, headers => ['Authorization: Basic ' . base64('ann:x')])], [], "$carrier: \$remote_user with a value is one";
    like session_line($link, qw(--var remote_user=ann)), qr/starts none: the template binds the link to a variable/, "$carrier: verify says so";
}
like $t->log, qr/cannot hold, so a link starts no session unless/, 'and nginx warns when it loads the policy';

$t->stop;
done_testing;
