#!/usr/bin/env perl

# methods and maxTtl, and that a grant is for watching.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: &link { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { <<: *link, path: /get/, methods: [GET], session: &session { secret: session-secret } }
  - { <<: *link, path: /put/, methods: put }
  - { <<: *link, path: /watch/, session: *session }
  - { <<: *link, path: /wide/, methods: [GET, DELETE], session: *session }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], session: {} }
  - &google { path: /google/, algorithm: google-cdn, keys: [{ name: k1, secret: a2V5 }] }
  - { <<: *google, path: /google-put/, methods: [PUT] }
  - { path: /public/, algorithm: allow, methods: [GET], fallback: *link }
  - { path: /form/, algorithm: allow, methods: [POST] }
  - { path: /cors/, algorithm: allow, methods: [OPTIONS], fallback: { <<: *link, methods: [GET] } }
  - { path: /both/, algorithm: allow, methods: [OPTIONS, GET] }
  - { <<: *link, path: /short/, maxTtl: 1000, leeway: 100, session: { <<: *session, ttl: 5000 } }
  - { path: /eternal/, algorithm: cdn77, type: QUERY, secret: right-secret, maxTtl: 1000 }
END
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    dav_methods PUT DELETE;
    location /form/ { error_page 405 =200 $uri; }
    location /cors/ { error_page 405 =200 $uri; try_files $uri =404; }
    location /cors/denied/ { deny all; }
    location /both/ { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END
$t->serve(map { ("/$_/a/file", "/$_/a/main.m3u8") } qw(any get put watch wide edge public google google-put form cors short eternal));

sub outcome {
    my ($method, @request) = @_;
    my $response = $t->request(@request, method => $method, $method eq 'PUT' ? (body => 'new') : ());
    return "$response->{code} $response->{'x-status'}";
}

for (
    ['GET',    'get', '200 valid'],
    ['HEAD',   'get', '200 valid'],
    ['DELETE', 'get', '403 wrong_method'],
    ['PUT',    'get', '403 wrong_method'],
    ['GET',    'put', '403 wrong_method'],
    ['HEAD',   'put', '403 wrong_method'],
    ['PUT',    'put', '204 valid'],
    ['DELETE', 'any', '204 valid'],
) {
    my ($method, $rule, $wanted) = @$_;
    is outcome($method, cloudflare(path => "/$rule/a/file")), $wanted, "$method with a link under /$rule";
}
for ([qw(GET google), '200 valid'], [qw(OPTIONS google), '405 valid'], [qw(POST google), '403 wrong_method'], [qw(PUT google-put), '204 valid']) {
    my ($method, $rule, $wanted) = @$_;
    my $link = "/$rule/a/file?Expires=" . (time + 600) . '&KeyName=k1';
    is outcome($method, "$link&Signature=" . base64url(hmac_sha1($t->base . $link, 'key'))), $wanted, "$method under /$rule: Google's methods are the default";
}
is slurp($t->dir . '/html/get/a/file'), '/get/a/file', 'the file of a download link is untouched';
is outcome(DELETE => $_->[0]), "403 $_->[1]", "wrong_method is not said of a request that is $_->[1]"
    for ['/get/a/file', 'missing'], [cloudflare(path => '/get/a/file', secret => 'x'), 'bad_signature'];
is outcome(DELETE => cloudflare(path => '/get/a/file', expires => time - 9)), '403 wrong_method', 'but it is of an old link, since expired hides no other fault';
is $t->request(cloudflare(path => '/get/a/main.m3u8'), method => 'POST')->{'set-cookie'}, undef, 'a wrong method starts no session';

my %cookie = map { $_ => cookie_of($t->request(cloudflare(path => "/$_/a/main.m3u8"))) } qw(get watch wide short);
my @edge   = (base => $t->base, path => '/edge/a/main.m3u8');
$cookie{edge} = cookie_of($t->request(edgecdnx(@edge)));
for (
    (map { [$_, 'watch', '403 wrong_method'] } qw(DELETE PUT MOVE PROPFIND)),
    (map { [$_, 'watch', '200 valid'] } qw(GET HEAD)),
    (map { [$_, 'watch', '405 valid'] } qw(POST OPTIONS)),
    ['POST',   'get',  '403 wrong_method'],
    ['DELETE', 'edge', '403 wrong_method'],
    ['DELETE', 'wide', '204 valid'],
) {
    my ($method, $rule, $wanted) = @$_;
    is outcome($method, "/$rule/a/file", cookie => $cookie{$rule}), $wanted, "$method with a grant under /$rule";
}
is outcome(DELETE => '/watch/a/', cookie => $cookie{watch}), '403 wrong_method', 'a viewer cannot delete the title';
is outcome(DELETE => '/edge/a/file', cookie => cookie_of($t->request(edgecdnx(@edge, prefix => $t->base . '/edge/')))), '204 valid',
    "EdgeCDN-X's own cookie has no such limit";

is outcome(GET => '/public/a/file'), '200 open', 'allow with methods';
is outcome(PUT => '/public/a/file'), '403 missing', 'leaves the others to its fallback';
is outcome(PUT => cloudflare(path => '/public/a/file')), '204 valid', 'which may pass them';
is outcome(GET => '/form/a/file'), '403 wrong_method', 'or refuses them, with none';
is $t->body('/form/a/file', method => 'POST'), 'status 403', 'open does not hold for the GET that an error page makes of it';

my $connection = $t->connect;
is join(' ', @{ $connection->request("/cors/a/$_", method => 'OPTIONS') }{qw(code x-status body)}), '204 open ', "a preflight for $_ gets an empty answer" for qw(file absent);
is $connection->request('/cors/a/file')->{'x-status'}, 'missing', 'and the content still needs a link';
is outcome(OPTIONS => '/cors/denied/file'), '403 open', 'other access modules are asked first';
is $t->body('/both/file', method => 'OPTIONS'), '/both/file', 'where GET is open too, the origin answers';

$t->verdict_is(cloudflare(path => '/short/a/file', expires => time + $_->[0]), $_->[1], "maxTtl and leeway, and a link for $_->[0] seconds")
    for [900, 'valid'], [1090, 'valid'], [1200, 'too_long'], [3_600_000, 'too_long'];
$t->verdict_is('/eternal/a/file?secure=' . cdn77_hash('/eternal/a/file', expires => '', secret => 'right-secret'), 'too_long', 'a link that never ends');
$t->verdict_is(cloudflare(path => '/short/a/file', expires => time + 5000, secret => 'x'), 'bad_signature', 'too_long is said only of a right signature');
is $t->request(cloudflare(path => '/short/a/main.m3u8', expires => time + 5000))->{'set-cookie'}, undef, 'and starts no session';
$t->verdict_is(['/short/a/file', cookie => $cookie{short}], 'valid', 'a grant has its own limits');

my @policy = ('--config', $t->dir . '/policy.yaml');
is decode_json(run($COMMAND, 'verify', @policy, qw(--json --method), $_->[0], cloudflare(path => '/get/a/file'))->{out})->{status}, $_->[1], "verify --method $_->[0]"
    for [head => 'valid'], [DELETE => 'wrong_method'];
is outcome(PUT => succeed($COMMAND, 'sign', @policy, qw(--method PUT), "/$_/a/file") =~ s/\n//r), '204 valid', "sign --method under /$_" for qw(put public);
like run($COMMAND, 'sign', @policy, @$_[1 .. $#$_])->{err}, qr/\Q$_->[0]/, "sign says: $_->[0]"
    for ['its methods leave out GET; give --method', '/put/a/file'], ["longer than the policy's maxTtl", qw(--ttl 1h /short/a/file)];

$t->stop;
done_testing;
