#!/usr/bin/env perl

# CloudFront's canned and custom policies, signed by openssl.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->certificate->key_pair(right => 'RSA')->key_pair(wrong => 'RSA')->key_pair(curve => 'EC');
my $inline = slurp($t->dir . '/curve.pem') =~ s/\n/\\n/gr;
$t->serve('/v/a/file', '/v/a b', '/v/a*b')->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: cloudfront, keys: [{ name: K1, publicKeyFile: right.pem }, { name: K2, publicKey: "$inline" }] }
END
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_tls%% ssl;
    ssl_certificate tls.crt;
    ssl_certificate_key tls.key;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_base_url https://cdn.example.com;
}
END
my $base = 'https://cdn.example.com';

sub encode { return base64($_[0]) =~ tr{+=/}{\-_~}r }

sub statement {
    my ($resource, $expires, $more) = @_;
    return qq({"Statement":[{"Resource":"$resource","Condition":{"DateLessThan":{"AWS:EpochTime":$expires}) . ($more // '') . '}}]}';
}

# Also takes key, hash, cookies, and for a custom policy either resource or the whole policy.
sub cloudfront {
    my %link = (key => 'K1', hash => 'SHA1', link_defaults(secret => 'right', path => '/v/a/file', @_));
    my ($policy, $sent) = map { $link{policy} // statement($link{resource} // "$base$link{path}", $_) } @link{qw(expires sent_expires)};
    my $signature = succeed({ input => $policy }, 'openssl', 'dgst', "-$link{hash}", '-sign', $t->dir . "/$link{secret}.key");
    my @fields    = (($link{resource} || $link{policy} ? 'Policy=' . encode($sent) : "Expires=$link{sent_expires}"),
        'Signature=' . encode($signature), "Key-Pair-Id=$link{key}", $link{hash} eq 'SHA1' ? () : "Hash-Algorithm=$link{hash}");
    return [$link{sent_path}, cookie => join '; ', map {"CloudFront-$_"} @fields] if $link{cookies};
    return $link{sent_path} . ($link{sent_path} =~ /\?/ ? '&' : '?') . join '&', @fields;
}

my @keys = (secret => 'right', wrong => 'wrong');
for my $form ([], [cookies => 1], [hash => 'SHA256']) {
    $t->basics("canned @$form" => '/v/a/file', sub { cloudfront(@$form, @_) }, @keys);
    $t->basics("custom @$form" => '/v/a/file', sub { cloudfront(@$form, resource => "$base/v/a/*", @_) }, @keys, moved => 'out_of_scope');
}
$t->verdict_is(cloudfront(key => 'K2', secret => 'curve', hash => $_), 'valid', "P-256 over $_") for qw(SHA1 SHA256);

my $link = cloudfront();
my ($path, $query) = split /\?/, $link;
$t->verdict_is($_->[0], $_->[1], $_->[2]) for (
    ["$path?" . join('&', reverse split /&/, $query),    'valid',         'any order'],
    ["$link&x=1",                                        'bad_signature', 'a canned policy signs the query'],
    ["$link&Hash-Algorithm=SHA256",                      'bad_signature', 'another hash than was used'],
    ["$link&Hash-Algorithm=MD5",                         'malformed',     'an unknown hash'],
    ["$link&Expires=1",                                  'malformed',     'a parameter twice'],
    ["$link&Policy=e30_",                                'bad_signature', 'a Policy that was not signed'],
    [$link =~ s/__&/==&/r,                               'malformed',     'another base64'],
    [$link =~ s/=K1/=K3/r,                               'unknown_key',   'an unknown key'],
    [$link =~ s/=K1/=K2/r,                               'bad_signature', "another key's name"],
    [[@{ cloudfront(cookies => 1, sent_path => "$path?Expires=1") }], 'missing', 'a parameter in the query hides the cookies'],
);
like succeed(qw(curl -sk), 'https://127.0.0.1:' . $t->port('tls') . cloudfront(expires => time + 77)), qr{^/v/a/file$}, "beside nginx's own OpenSSL";

for (
    ['*',                               '/v/a/file?x=1',   'valid'],
    ['*example.com/v/*',                '/v/a/file',       'valid'],
    ['http*://cdn.example.com/*',       '/v/a/file',       'valid'],
    ['https://cdn.example.co*',         '/v/a/file',       'valid'],
    ["$base/v/?/fil?",                  '/v/a/file',       'valid'],
    ["$base/v/a%20b",                   '/v/a%20b',        'valid'],
    ["$base/v/a%2Ab",                   '/v/a*b',          'valid'],
    ["$base/v/a%2Ab",                   '/v/a%20b',        'out_of_scope'],
    ["$base/v/a/file",                  '/v/a/file?x=1',   'out_of_scope'],
    ["$base/v/a/file?x=1",              '/v/a/file?x=1',   'valid'],
    ["$base/v/a/file?x=1",              '/v/a/file?x=2',   'out_of_scope'],
    ["$base/v/a/file\\\\?x=*",          '/v/a/file?x=2',   'valid'],
    ["$base/v/*.mp4",                   '/v/a/file?a.mp4', 'out_of_scope'],
    ['https://*.example.org/*',         '/a.example.org/', 'out_of_scope'],
    ['http://cdn.example.com/*',        '/v/a/file',       'out_of_scope'],
    ['https:\/\/cdn.example.com\/v\/*', '/v/a/file',       'valid'],
) {
    my ($resource, $target, $status) = @$_;
    $t->verdict_is(cloudfront(resource => $resource, path => $target), $status, "$resource and $target");
}

my ($past, $future) = (time - 600, time + 9000);
my @custom = (resource => "$base/v/a/*");
my $both   = $t->verdict_is(cloudfront(@custom, expires => $future) . "&Expires=$past", 'valid', 'beside a Policy, Expires ends nothing');
is "@$both{qw(x-uri x-expires)}", "/v/a/file $future", 'and is removed';
$t->verdict_is(cloudfront(@custom, expires => $past) . "&Expires=$future", 'expired', 'nor does it extend anything');
$t->verdict_is(cloudfront(expires => $past) . '&Policy=' . encode(statement('*', $future)), 'bad_signature', 'an added Policy gains nothing');
my ($live, $dead) = map { "CloudFront-Expires=$future; " . cloudfront(@custom, cookies => 1, expires => $_)->[2] } $future, $past;
$t->verdict_is(['/v/a/file', cookie => $_->[0]], $_->[1], "cookies with both: $_->[2]")
    for [$live, 'valid', 'live'], [$dead, 'expired', 'ended'], ["$live; $dead", 'valid', 'two sets'], ["$dead; $live", 'valid', 'two sets, turned'];

my $soon = time + 600;
my $any  = statement('*', $soon);
$t->verdict_is(cloudfront(policy => $_->[0]), $_->[1], $_->[2]) for (
    [$any =~ s/"Resource":"\*",//r,              'valid',     'no Resource'],
    [$any =~ tr/[]//dr,                          'valid',     'a bare statement'],
    [$any =~ s/([{,])/$1\n  /gr,                 'valid',     'white space'],
    [$any =~ s/\[(.*)\]/[$1,$1]/r,               'malformed', 'two statements'],
    [statement('*', $soon, ',"Referer":{}'),     'malformed', 'an unknown condition'],
    [$any =~ s/DateLessThan/DateGreaterThan/r,   'malformed', 'no end'],
    [statement('*', "${soon}000"),               'malformed', 'milliseconds'],
);

my (undef, undef, $cookies) = @{ cloudfront(cookies => 1, policy => statement("$base/v/a/*", $soon, ',"IpAddress":{"AWS:SourceIp":"192.0.2.0/24"}')) };
my (undef, undef, $stale)   = @{ cloudfront(cookies => 1, hash => 'SHA256', expires => time - 9) };
$t->verdict_is([$_->[0], cookie => $_->[1], from => $_->[2]], $_->[3], "a remembered signature: $_->[4]") for (
    ['/v/a/file', $cookies,                        '192.0.2.1',    'valid',         'first seen'],
    ['/v/a/file', $cookies,                        '192.0.2.2',    'valid',         'seen again'],
    ['/v/b/file', $cookies,                        '192.0.2.1',    'out_of_scope',  'the scope is still checked'],
    ['/v/a/file', $cookies,                        '198.51.100.1', 'wrong_client',  'so is the address'],
    ['/v/a/file', $cookies =~ s/=K1/=K2/r,         '192.0.2.1',    'bad_signature', 'and the key'],
    ['/v/a/file', $cookies =~ s/(Signature=)(.)/$1 . ($2 eq 'A' ? 'B' : 'A')/er, '192.0.2.1', 'bad_signature', 'and the signature'],
    ['/v/a/file', "$stale; $cookies",              '192.0.2.1',    'valid',         'behind a stale set'],
);
my @twins = map { cloudfront(cookies => 1, key => 'K2', secret => 'curve', policy => $any) } 1, 2;
isnt $twins[0][2], $twins[1][2], 'two viewers have one policy, and P-256 signatures of their own';
$t->verdict_is($_, 'valid', 'each passes') for @twins;
# Two forged sets use up the public-key checks of a request, so only the memory can pass the third.
my $forged = join '; ', map { cloudfront(cookies => 1, key => 'K2', secret => 'curve', expires => $soon + $_, sent_expires => $soon)->[2] } 1, 2;
$t->verdict_is(['/v/a/file', cookie => "$forged; $_->[2]"], 'valid', 'and each is remembered') for @twins;
$t->verdict_is(['/v/a/file', cookie => "$forged; " . $twins[0][2] =~ s/(Signature=)M/$1%4D/r], 'valid', 'in another spelling too');
$t->verdict_is(['/v/a/file', cookie => "$forged; " . cloudfront(cookies => 1, key => 'K2', secret => 'curve', policy => $any)->[2]],
    'bad_signature', 'which a third is not');

my $brief = cloudfront(cookies => 1, expires => time + 3);
$t->verdict_is($brief, 'valid', 'a brief cookie');
wait_for('it to expire', sub { $t->request(@$brief)->{code} != 200 });
$t->verdict_is($brief, 'expired', 'expires though it is remembered');

$t->write('right.pem' => slurp($t->dir . '/wrong.pem'))->reload;
$t->verdict_is(['/v/a/file', cookie => $cookies, from => '192.0.2.1'], 'bad_signature', 'a reload forgets it');

$t->stop;
done_testing;
