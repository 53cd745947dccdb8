#!/usr/bin/env perl

# signed-urls verify explains a verdict, and names the signer's mistake.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write(quoted => qq("right-secret"\n), 'policy.yaml' => <<'END')->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
default: { algorithm: deny }
exceptions:
  - path: /chain/
    algorithm: cloudflare
    secret: right-secret
    fallback: { algorithm: cdn77, type: QUERY, keys: [{ name: blue, secret: other-secret }] }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /typed/, algorithm: alibaba, type: a, secret: right-secret }
  - { path: /dated/, algorithm: alibaba, type: b, secret: right-secret }
  - { path: /query/, algorithm: cdn77, type: QUERY, secret: right-secret }
  - { path: /quoted/, algorithm: cloudflare, secretFile: quoted }
  - { path: /limited/, algorithm: cloudflare, secret: right-secret, methods: [PUT] }
END
my @verify = ($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml');

my $report = run(@verify, qw(--now 1900003725), cdn77_query(path => '/chain/a', secret => 'other-secret', expires => 1_900_000_000) . '&x=1');
is "$report->{out}exit $report->{exit}\n", <<'END', 'the report';
status        expired (the token's time is over)
rule          /chain/ (line 3)
tried         cloudflare: missing (the request has no token)
tried         cdn77: expired (the token's time is over)
  signed      1900000000/chain/a<secret>
key           blue
link          f6ec433222902d405b1a373d
expires       2030-03-17 17:46:40 UTC (1900000000), 1 hour 2 minutes ago
clean URL     /chain/a?x=1
nginx answers 403
exit 1
END

for my $target (cloudflare(path => '/chain/a%20b') . '&x', alibaba_b(path => '/dated/a'), cdn77_query(path => '/chain/a', secret => 'other-secret', expires => time - 9),
    '/other', '/chain/../a', cloudflare(path => '/chain/a', secret => 'wrong'))
{
    my ($result, $response) = (run(@verify, '--json', $t->base . $target), $t->request($target));
    my @fields = qw(status algorithm rule key expires uri);
    is_deeply [@{ decode_json($result->{out}) }{@fields}], [@$response{ map {"x-$_"} @fields }], "--json agrees with the variables: $response->{'x-status'}";
    is $result->{exit}, $response->{code} == 403 ? 1 : 0, 'and so does the exit status';
}
is run(@verify, 'chain/a')->{exit}, 2, 'no URL';
is run($COMMAND, qw(verify --config /absent /a))->{exit}, 2, 'no policy';

my $now  = time;
my $good = cloudflare(path => '/chain/a');
my $edge = 'http://cdn.example' . edgecdnx(base => 'http://cdn.example', path => '/edge/a');
for (
    [cloudflare(path => '/chain/a', secret => "right-secret\n"),             'secret ends with a line end'],
    [cdn77_query(path => '/query/a', secret => "right-secret\r\n"),          'secret ends with a line end'],
    [cdn77_query(path => '/query/a', secret => 'other-secret'),              "another rule's key, or another key: the one on line 6"],
    [cdn77_query(path => '/query/a', expires => "${now}000"),                'milliseconds'],
    ['http://cdn.example' . edgecdnx(base => 'https://cdn.example', path => '/edge/a'), 'signed for https://cdn.example, not http://cdn.example'],
    ["/typed/a?auth_key=$now-0-0-" . sha256_hex("/typed/a-$now-0-0-right-secret"), 'right with hash: sha256'],
    [alibaba_b(path => '/typed/a'),                                          'right with type: b'],
    [cdn77_path(path => '/query/a'),                                         'right with type: PATH'],
    [cloudflare(path => '/query/a'),                                         'right with algorithm: cloudflare'],
    [cloudflare(path => '/chain/a') =~ s/mac=/sig=/r,                        'right with queryParamTokenName: sig;'],
    [cloudflare(path => '/chain/a') =~ s/mac=/sig=/r =~ s/expiry=/e=/r,      'right with queryParamTokenName: sig and queryParamExpiryName: e;'],
    ['/query/a?h=' . sha256_hex("right-secret|/query/a|1900000000") . '&e=1900000000', 'algorithm: custom and hash: sha256 and template: $secret|$uri|$arg_e'],
    [alibaba_b(path => '/dated/a', expires => $now + 1800 - 8 * 3600),       'time zone differs: it is valid with utcOffset: 0'],
    [cloudflare(path => '/chain/a') =~ s/&/&amp;/r,                          '&amp;'],
    (map { ["$good$_", 'ends with punctuation'] } '.', ')', ').', '>', '”'),
    [cloudflare(path => '/chain/a', expires => $now - 9) . '.',              'ends with punctuation'],
    [cloudflare(path => '/chain/a%20b') =~ s/%/%25/gr,                       'encoded once too often'],
    ['/chain/' . escape($good =~ s{/chain/}{}r),                             'encoded once too often'],
    [$good =~ s/&/\\u0026/r,                                                 '\u0026 in place of &'],
    [$good =~ s/&/%0D%0A&/r,                                                 'broken over lines'],
    ["$edge&utm_source=mail&utm_medium=a",                                   'tracking parameter'],
    [$edge =~ s/\?/?fbclid=1&/r,                                             'tracking parameter'],
    ["$good?utm_source=mail",                                                'tracking parameter'],
    [$good =~ s/&/&amp;/r . '.',                                             "text around it, and the URL still has HTML's &amp;"],
    [cloudflare(path => '/quoted/a'),                                        "the policy's secret has quotes"],
    [cloudflare(path => '/chain/a', secret => "'right-secret'"),             "the signer's secret has quotes"],
) {
    my ($url, $cause) = @$_;
    my $said = run(@verify, $url)->{out};
    like $said, qr/^likely cause .*\Q$cause/m, $cause;
    unlike $said, qr/right-secret|other-secret/, 'with no secret shown';
    isnt $t->request($url =~ s{^http://[^/]+}{}r)->{'x-status'}, 'valid', 'and the module forgives none of it';
}
is decode_json(run(@verify, '--json', cloudflare(path => '/chain/a', secret => 'unknown'))->{out})->{cause}, undef, 'no cause is made up';
is decode_json(run(@verify, '--json', cloudflare(path => '/limited/a'))->{out})->{cause}, undef, 'nor for a signature that is right';
is decode_json(run(@verify, '--json', $_)->{out})->{cause}, undef, 'nor a repair that does not help'
    for cloudflare(path => '/chain/a', secret => 'unknown') . '.', cloudflare(path => '/chain/a', expires => $now - 9) . '&utm_source=mail';

$t->stop;
done_testing;
