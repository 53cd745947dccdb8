#!/usr/bin/env perl

# The claim signed_urls, in which a JWT carries its own limits. See also jwt-uploads.t and jwt-sessions.t.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new(module => $ENV{TEST_NGINX_PROBES} // die "TEST_NGINX_PROBES is not set: run this through scripts/test\n");
$t->serve('/file')->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: jwt, secret: $JWT_SECRET, methods: [GET, PUT, POST], exposeClaims: [org.name] }
END
set_real_ip_from 127.0.0.1;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /file {}
    location /absent {}
    location /rate { add_header X-Rate $limit_rate; empty_gif; }
    location /capped { limit_rate 2k; add_header X-Rate $limit_rate; empty_gif; }
    location /closed { deny all; error_page 403 =200 /file; }
    location /allocations { signed_urls off; return 200 $signed_urls_probe_allocations; }
}
END

sub verify { return run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', @_)->{out} }
sub written { return '/a?token=' . jwt_of_json(sprintf '{"exp":%d,"path":"/*","signed_urls":%s}', time + 600, $_[0]) }

$t->verdict_is(limited('/a'), 'valid', 'an empty object limits nothing');

for ([GET => 'valid'], [HEAD => 'valid'], [POST => 'valid'], [PUT => 'wrong_method'], [DELETE => 'wrong_method']) {
    $t->verdict_is([limited('/a', methods => [qw(GET post DELETE)]), method => $_->[0]], $_->[1], "methods, within the policy's: $_->[0]");
}
$t->verdict_is(limited('/a', methods => ['HEAD']), 'wrong_method', 'HEAD does not include GET');
$t->verdict_is('/a?token=' . jwt(exp => time - 9, signed_urls => { methods => ['PUT'] }), 'wrong_method', 'expired hides no other reason');

for (['192.0.2.7', '192.0.2.7', 'valid'], ['192.0.2.7', '192.0.2.8', 'wrong_client'], ['192.0.2.0/24', '192.0.2.8', 'valid'],
    ['2001:db8::/64', '2001:db8::5', 'valid'], ['2001:db8::/64', '192.0.2.7', 'wrong_client'])
{
    $t->verdict_is([limited('/a', ip => $_->[0]), from => $_->[1]], $_->[2], "ip $_->[0], from $_->[1]");
}
for ([GB => 'valid'], [IE => 'valid'], [FR => 'wrong_client'], ['' => 'wrong_client']) {
    $t->verdict_is([limited('/a', countries => [qw(GB ie)]), headers => ["X-Country: $_->[0]"]], $_->[1], "countries, from '$_->[0]'");
}

for ([1500, 1500], ['1500', 1500], ['500k', 512_000], ['2M', 2_097_152], [0, 0]) {
    is $t->request(limited('/rate', limitRate => $_->[0]), method => 'HEAD')->{'x-rate'}, $_->[1], "limitRate $_->[0]";
}
is $t->request(limited('/capped', limitRate => '500k'))->{'x-rate'}, 2048, 'limitRate never raises limit_rate';
like verify(limited('/a', limitRate => '1k')), qr/^rate limit +1024 bytes a second$/m, 'verify shows the exact rate';

for (
    ['Report 1.pdf',           'filename="Report 1.pdf"'],
    ["r\x{E9}\x{1F3AC}.txt",   q{filename="r__.txt"; filename*=UTF-8''r%C3%A9%F0%9F%8E%AC.txt}],
    ["a\r\nSet-Cookie: b=c\0", q{filename="a__Set-Cookie: b=c_"; filename*=UTF-8''a%0D%0ASet-Cookie%3A%20b%3Dc%00}],
    ['a"; b=\\%41',            q{filename="a__ b=__41"; filename*=UTF-8''a%22%3B%20b%3D%5C%2541}],
) {
    my $response = $t->request(limited('/file', filename => $_->[0]));
    is_deeply [@$response{qw(content-disposition set-cookie content-type)}], ["attachment; $_->[1]", undef, 'text/plain'], $_->[1];
}
is $t->request(limited('/a',      filename => 'b'))->{'content-disposition'}, 'attachment; filename="b"', "an upstream's response gets the name";
is $t->request(limited('/absent', filename => 'b'))->{'content-disposition'}, undef, 'a 404 does not';
is $t->request(limited('/closed', filename => 'b'))->{'content-disposition'}, undef, "nor does the error page of another module's refusal";

my %wrong = (
    methods     => ['"GET"', '[]', '[1]', '["GET,PUT"]', '[""]', '[["GET"]]'],
    ip          => ['1', '"a"', '["192.0.2.1"]', '"192.0.2.1/33"'],
    countries   => ['"GB"', '[]', '["GBR"]', '["G,"]', '["GB",null]'],
    filename    => ['7', '""', 'true', '"\ud800"'],
    limitRate   => ['-1', '1.5', '"k"', '"5 k"', '"5kb"', 'true'],
    maxBodySize => ['-1', '"-1"', '""', '[1]', '"1.5m"'],
    contentType => ['1', '"image"', '"*/png"', '["a/b"]', '"a/b, c/d"'],
    maxUses     => ['0', '"1"', '1.5'],
    maxStreams  => ['0', '-1', '"2"'],
    sessionEnd  => ['"1900000000"', '1900000000000', '-5'],
);
my %right = (methods => '["GET"]', ip => '"127.0.0.1"', countries => '["GB"]', filename => '"a"', contentType => '"a/b"');

# Checks the status, and the reason in the error log.
sub malformed {
    my ($object, $reason) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $seen = length $t->log;
    $t->request(written($object));
    return like substr($t->log, $seen), qr/refused: malformed \(\Q$reason\E/, $object;
}
for my $field (sort keys %wrong) {
    malformed(qq({"$field":$_}), "signed_urls.$field is not") for 'null', @{ $wrong{$field} };
    my $member = qq("$field":) . ($right{$field} // 1);
    malformed("{$member,$member}", "signed_urls.$field is given twice");
}
malformed('{"ip":"127.0.0.1","\u0069p":"127.0.0.1"}', 'signed_urls.ip is given twice');
malformed('{},"signed_urls":{}', 'a member of the token is given twice');
malformed($_, 'signed_urls is not an object') for 'null', '[]', '"{}"';
malformed('{"maxUses":1}',             'signed_urls.maxUses needs maxUses in the policy');
malformed('{"maxStreams":1}',          'signed_urls.maxStreams needs maxStreams in the policy');
malformed('{"sessionEnd":1900000000}', 'signed_urls.sessionEnd needs session in the policy');
malformed('{"a\nforged":1}',           'signed_urls has an unknown field)');
unlike $t->log, qr/forged/, "a field's name never reaches the log";
like verify(written('{"maxUse":1}')), qr/^likely cause +signed_urls has the unknown field "maxUse".*maxUses/m, 'verify names an unknown field';
like verify(written('{"\u001b[2J\n":1}')), qr/unknown field "\\u\{1b\}\[2J\\n"; there are methods, ip/, 'and escapes its name';
unlike verify(written('{"maxUse":1}') =~ s/\.[\w-]{4}(?=[\w-]+$)/.AAAA/r), qr/maxUse/, 'but only under a valid signature';

my %all = (methods => ['GET'], ip => '127.0.0.0/8', countries => ['GB'], filename => "\x{E9}", limitRate => '9m', maxBodySize => 9, contentType => 'a/b');
my $before = $t->body('/allocations');
$t->verdict_is(['/file?token=' . jwt(signed_urls => \%all, org => { name => 'a b' }), headers => ['X-Country: GB']], 'valid', 'many fields together');
is $t->body('/allocations') - $before, 0, 'need no heap allocation';

$t->stop;
done_testing;
