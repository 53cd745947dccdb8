#!/usr/bin/env perl

# Bunny's basic and advanced tokens.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use Digest::SHA qw(hmac_sha256 sha256);
use Socket qw(AF_INET AF_INET6 inet_pton);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: bunny, secret: right-secret, session: { secret: session-secret } }
exceptions:
  - { path: /basic/bound, algorithm: bunny-basic, secret: right-secret, bindClientIp: true }
  - { path: /basic, algorithm: bunny-basic, secret: right-secret }
  - { path: /proxy/kept, algorithm: bunny, secret: right-secret, rewritePath: false }
  - { path: /proxy/stream, algorithm: bunny, secret: right-secret, session: { secret: session-secret, carrier: path } }
  - { path: /bound, algorithm: bunny, secret: right-secret, bindClientIp: true }
END
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_country $http_x_country;
    location /proxy { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /bcdn_token { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /proxy/rewritten { rewrite ^ /new?k=v break; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /proxy/named { try_files /none @origin; }
    location @origin { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /rate { add_header X-Rate $limit_rate; location /rate/slow { limit_rate 20000; } }
}
END

sub basic {
    my %link = (ip => '', link_defaults(@_));
    return "$link{sent_path}?token=" . unpadded(md5("$link{secret}$link{path}$link{expires}$link{ip}")) . "&expires=$link{sent_expires}";
}

# Also takes params (a hash), hmac, in_path and ip.
sub advanced {
    my %link   = (params => {}, ip => '', link_defaults(@_));
    my %params = %{ $link{params} };
    my $ip     = $link{hmac} && $link{ip} ? inet_pton($link{ip} =~ /:/ ? AF_INET6 : AF_INET, $link{ip}) : $link{ip};
    my $text   = ($params{token_path} // $link{path}) . $link{expires} . $ip . join '&', map {"$_=$params{$_}"} sort keys %params;
    my $hash   = $link{hmac} ? 'HS256-' . ($ip ? '1-' : '') . unpadded(hmac_sha256($text, $link{secret})) : unpadded(sha256($link{secret} . $text));
    my $token  = join '&', "token=$hash", (map { escape($_) . '=' . escape($params{$_}) } reverse sort keys %params), "expires=$link{sent_expires}";
    return $link{in_path} ? "/bcdn_$token$link{sent_path}" : "$link{sent_path}?$token";
}

$t->serve(qw(/basic/bound/file /bound/file /v/a/b/file /v/main.m3u8 /rate/file /rate/slow/file /rate/main.m3u8), '/basic/a b');
$t->basics('bunny-basic' => '/basic/a/file', \&basic);
$t->verdict_is(basic(path => '/basic/a b', sent_path => '/basic/a%20b'), 'valid', 'bunny-basic: signed before encoding');
$t->verdict_is(basic(path => '/basic/a/file1') =~ s/file1(.*expires=)/file${1}1/r, 'malformed', 'a digit cannot move from the path to the time');
$t->verdict_is([basic(path => '/basic/bound/file', ip => '192.0.2.1'), from => "192.0.2.$_->[0]"], $_->[1], "bunny-basic: from .$_->[0]")
    for [1, 'valid'], [2, 'bad_signature'];

for my $hmac (0, 1) {
    for my $in_path (0, 1) {
        my @form = (hmac => $hmac, in_path => $in_path);
        $t->basics("@form" => '/v/a/file', sub { advanced(@form, @_) });
        $t->verdict_is(advanced(@form, path => $_->[0], params => { token_path => '/v/a/' }), $_->[1], "token_path and $_->[0]")
            for ['/v/a/b/file', 'valid'], ['/v/other/file', 'out_of_scope'];
        $t->verdict_is([advanced(@form, path => '/bound/file', ip => '192.0.2.1'), from => "192.0.2.$_->[0]"], $_->[1], "from .$_->[0]")
            for [1, 'valid'], [2, 'bad_signature'];
    }
}
for (['192.0.2.0', '192.0.2.77', 'valid'], ['192.0.2.0', '192.0.3.77', 'bad_signature'],
    ['2001:db8:0:1::', '2001:db8:0:1:a::b', 'valid'], ['2001:db8:0:1::', '2001:db8:0:2::', 'bad_signature'])
{
    my ($network, $from, $status) = @$_;
    $t->verdict_is([advanced(hmac => 1, path => '/bound/file', ip => $network), from => $from], $status, "$network from $from");
}
$t->verdict_is(advanced(hmac => 1, path => '/bound/file'), 'malformed', 'a token with no address, where one is needed');

is $t->body(advanced(path => '/proxy', params => { w => 'a b', limit => 900, token_path => '/' })), '/proxy?w=a%20b', "only the token's parameters go";
$t->verdict_is(advanced(path => '/v/a/file', in_path => $_) . ($_ ? '?' : '&') . 'x=1', 'bad_signature', 'an added parameter') for 0, 1;
$t->verdict_is(advanced(path => '/v/a/file', params => { token_ignore_params => 'true' }) . '&x=1', 'valid', 'token_ignore_params');

for (['token_countries', 'gb', 'valid'], ['token_countries', 'US', 'wrong_client'], ['token_countries', '', 'wrong_client'],
    ['token_countries_blocked', 'GB', 'wrong_client'], ['token_countries_blocked', 'US', 'valid'], ['token_countries_blocked', '', 'wrong_client'])
{
    my ($name, $country, $status) = @$_;
    $t->verdict_is([advanced(path => '/v/a/file', params => { $name => 'SI,GB' }), headers => ["X-Country: $country"]], $status, "$name from '$country'");
}
my $limited = advanced(path => '/v/a/file', params => { a => 1, token_countries => 'GB' });
$t->verdict_is($limited =~ s/token_countries=GB&a=1/a=1%26token_countries%3DGB/r, 'malformed', 'a limit cannot hide in another value');
$t->verdict_is(advanced(path => '/v/a/file', params => { token_referer => 'a.example' }), 'malformed', 'a limit that is not checked');

my $cookie = cookie_of($t->request(advanced(path => '/v/main.m3u8', params => { token_countries => 'GB' }), headers => ['X-Country: GB']));
$t->verdict_is(['/v/a/file', cookie => $cookie, headers => ["X-Country: $_->[0]"]], $_->[1], "a session keeps the countries: $_->[0]")
    for [GB => 'valid'], [US => 'wrong_client'];

is $t->request(advanced(path => $_->[0], params => { limit => $_->[1] }))->{'x-rate'}, $_->[2], "limit=$_->[1] for $_->[0]"
    for ['/rate/file', 500, 500_000], ['/rate/slow/file', 500, 20_000], ['/rate/slow/file', 5, 5000], ['/rate/file', 0, 0];
$cookie = cookie_of($t->request(advanced(path => '/rate/main.m3u8', params => { limit => 70 })));
is $t->request('/rate/file', cookie => $cookie)->{'x-rate'}, 70_000, 'a session keeps the limit';

sub form { return advanced(@_) =~ s/(token=.*expires=)/$1 =~ s{%20}{+}gr/er }

$t->serve('/v/a b/file', '/v/a+b/file', '/v/Tom & Jerry/file');
for my $in_path (0, 1) {
    my @form  = (hmac => 1, in_path => $in_path);
    my @file  = (@form, path => '/v/a/file');
    my @space = (@form, params => { token_path => '/v/a b/' });
    my @plus  = (@form, params => { token_path => '/v/a+b/' });
    my $amp   = advanced(@file, params => { a => 'x & y', limit => 5 });
    $t->verdict_is($_->[0], $_->[1], "in_path $in_path: $_->[2]") for (
        [form(@file, params => { 'a b' => 'c d+e', 'a!' => 1 }),    'valid',         '+ for a space, sorted as one'],
        [form(@space, path => '/v/a%20b/file'),                     'valid',         '+ for a space in token_path'],
        [form(@space, path => '/v/a+b/file'),                       'out_of_scope',  'which opens no folder with a plus'],
        [advanced(@plus, path => '/v/a+b/file') =~ s/%2B/+/r,       'valid',         'a bare plus in token_path'],
        [advanced(@plus, path => '/v/a%20b/file') =~ s/%2B/+/r,     'out_of_scope',  'which opens no folder with a space'],
        [advanced(@file, params => { a => 'b c' }) =~ s/%20/%2B/r,  'bad_signature', 'an encoded plus is no space'],
        [form(@file, params => { token_countries => 'GB, SI' }),    'wrong_client',  'countries hold with + for a space'],
        [advanced(@form, path => '/v/Tom%20&%20Jerry/file', params => { token_path => '/v/Tom & Jerry/' }), 'valid', '& in token_path'],
        [advanced(@file, params => { a => 'b=c & d' }),             'valid',         '= before & in a value'],
        [$amp,                                                      'valid',         '& in a value, before a limit'],
        [$amp =~ s/limit=5&a=[^&]*/a=x%20%26%20y%26limit%3D5/r,     'malformed',     'the limit cannot move into the value'],
        [$amp =~ s/limit=5&a=[^&]*/a=x%20&%20y%26limit=5/r,         'malformed',     'nor into a name'],
        [$amp =~ s/limit=5&a=[^&]*/a=x+%26+y%26limit%3D5/r,         'malformed',     'nor in a form'],
    );
}
my ($standard) = grep {/token=[^&]*-/} map { form(path => '/v/a/file', params => { a => "b $_" }) } 1 .. 99;
$t->verdict_is($standard =~ s/(token=[^&]*)-/$1+/r, 'valid', 'a plus in the digest stays one');

my @carried = (in_path => 1, params => { w => 'a b', h => 2, limit => 900 });
is $t->body($_->[0]), $_->[1], "the path form's parameters: $_->[2]" for (
    [advanced(@carried, path => '/proxy'),                         '/proxy?w=a%20b&h=2',       'become the query'],
    [advanced(@carried, path => '/proxy') =~ s/&h=2(.*)/$1?h=2/r,  '/proxy?h=2&w=a%20b',       'after the real one'],
    [advanced(@carried, path => '/proxy/rewritten'),               '/new?k=v&w=a%20b&h=2',     'after what a rewrite adds'],
    [advanced(@carried, path => '/proxy/named'),                   '/proxy/named?w=a%20b&h=2', 'once, in a named location'],
    [advanced(in_path => 1, path => '/proxy', params => { token_ignore_params => 'true' }) =~ s/&/&x=1&/r, '/proxy', 'not if unsigned'],
    [(advanced(@carried, path => '/proxy/kept')) x 2,              'stay put under rewritePath: false'],
);
$cookie = cookie_of($t->request(advanced(path => '/proxy/main.m3u8')));
is $t->body(advanced(@carried, path => '/proxy/1.ts', secret => 'wrong'), cookie => $cookie), '/proxy/1.ts', 'nor from a forged token beside a grant';
is $t->body($t->request(advanced(@carried, path => '/proxy/stream/main.m3u8'))->{location}), '/proxy/stream/main.m3u8?w=a%20b&h=2',
    "a session's redirect keeps them";

$t->serve('/basic/100% real', '/basic/50%', '/basic/a%20b');
$t->verdict_is(basic(path => $_->[0], sent_path => $_->[1]), $_->[2], "signed as $_->[0], sent as $_->[1]") for (
    ['/basic/100% real', '/basic/100%25%20real',   'valid'],
    ['/basic/50%',       '/basic/50%25',           'valid'],
    ['/basic/a%20b',     '/basic/a%2520b',         'bad_signature'],
    ['/basic/a%20b',     '/basic/a%25%32%30b',     'bad_signature'],
    ['/basic/1% a%20b',  '/basic/1%25%20a%2520b',  'bad_signature'],
);

$t->stop;
done_testing;
