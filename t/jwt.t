#!/usr/bin/env perl

# JSON Web Tokens from PyJWT and npm's jose, and from Perl where no library would write them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use IO::Socket::INET;
use JSON::PP qw(decode_json encode_json);
use MIME::Base64 qw(decode_base64url);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $probes = $ENV{TEST_NGINX_PROBES} or die "TEST_NGINX_PROBES is not set: run this through scripts/test\n";
my $t      = SignedUrls::Nginx->new->key_pair(rsa => 'RSA')->key_pair(other => 'RSA');
my $dir    = $t->dir;
my $secret = 'right-secret-' x 5;
my $soon   = time + 3600;
$t->key_pair($_ => 'EC') for qw(p256 b c d e);
for ((map { ["p$_" => qw(EC -pkeyopt), "ec_paramgen_curve:P-$_"] } 384, 521), [ed => 'ED25519'], [weak => qw(RSA -pkeyopt rsa_keygen_bits:1024)]) {
    my ($name, @kind) = @$_;
    succeed(qw(openssl genpkey -algorithm), @kind, '-out', "$dir/$name.key");
    succeed(qw(openssl pkey -pubout -in), "$dir/$name.key", '-out', "$dir/$name.pem");
}
$t->write('hs.key' => $secret, 'hs.pem' => $secret);

local $ENV{NODE_PATH} = "$TARGET/clients/node_modules";
my %libraries = (PyJWT => ["$TARGET/venv/bin/python", "$ROOT/t/clients/pyjwt.py"], jose => ['node', "$ROOT/t/clients/jose.cjs"]);
my %key_for   = ((map { ("HS$_" => 'hs', "RS$_" => 'rsa', "PS$_" => 'rsa') } 256, 384, 512), ES256 => 'p256', ES384 => 'p384', ES512 => 'p521', EdDSA => 'ed');
my @algs      = sort keys %key_for;

sub ask {
    my ($library, @orders) = @_;
    return split /\n/, succeed({ input => join '', map { encode_json($_) . "\n" } @orders }, @{ $libraries{$library} });
}

# Takes alg, key and header; the rest are claims.
sub order {
    my %claims = (exp => $soon, path => '/v/*', @_);
    my ($alg, $key, $header) = delete @claims{qw(alg key header)};
    return { alg => $alg, key => "$dir/" . ($key // $key_for{$alg}) . '.key', header => $header, claims => \%claims };
}

sub pyjwt { return (ask(PyJWT => order(@_)))[0] }

# An HS256 token of these very bytes.
sub raw {
    my ($payload, $header, $key) = @_;
    my $signed = unpadded($header // '{"alg":"HS256"}') . '.' . unpadded($payload);
    return "$signed." . unpadded(hmac_sha256($signed, $key // $secret));
}

sub hs { return raw(encode_json({ exp => $soon, path => '/v/*', @_ })) }

# The host chooses the policy.
sub at {
    my ($host, $token, $path, @more) = @_;
    return [($path // '/v/a') . ($token ? "?token=$token" : ''), host => $host, @more];
}

my %jwk;
@jwk{qw(rsa other weak p256 b p384 p521 ed)} = map { decode_json($_) } ask(PyJWT => map { { key => "$dir/$_->[0].pem", alg => $_->[1] } }
        [rsa => 'RS256'], [other => 'RS256'], [weak => 'RS256'], [p256 => 'ES256'], [b => 'ES256'], [p384 => 'ES384'], [p521 => 'ES512'], [ed => 'EdDSA']);

sub jwk {
    my ($name, %members) = @_;
    return { %{ $jwk{$name} }, %members };
}
sub jwks { return encode_json({ keys => [@_] }) }

my ($cognito, $odd_kid) = ('a+b/c0123=', "caf\x{e9} \"1\"\r\nX-Injected: 1");
$t->write('many.json' => jwks(map { jwk('b', kid => "k$_") } 1 .. 256), 'set.json' => "\xEF\xBB\xBF" . jwks(
    jwk('rsa',   kid => $cognito, alg => 'RS256', use => 'sig'),
    jwk('rsa',   kid => 'entra', x5t => 'AAAA', x5c => ['AAAA'], issuer => 'https://login.example.com/v2.0', n => base64("\0" . decode_base64url($jwk{rsa}{n}))),
    jwk('other', kid => 'enc',  use     => 'enc'),
    jwk('other', kid => 'oaep', alg     => 'RSA-OAEP'),
    jwk('other', kid => 'wrap', key_ops => ['wrapKey']),
    jwk('p256',  kid => 'twin', alg     => 'ES256'),
    jwk('p384',  kid => 'twin'),
    jwk('p521',  kid => 'twin'),
    jwk('ed',    kid => $odd_kid),
    { kty => 'oct', kid => 'oct', k => unpadded($secret) },
    { kty => 'OKP', crv => 'X25519', x => $jwk{ed}{x} },
    { kty => 'EC',  crv => 'secp256k1' },
    { kty => 'AKP', alg => 'ML-DSA-44' },
));

my $session  = 'session: { secret: session-secret }';
my %policies = (
    hs => 'secretFile: hs.key',
    (map { ($_ => "publicKeyFile: $_.pem") } qw(rsa p256 p384 p521 ed)),
    costly   => 'publicKeyFile: p521.pem, from: cookie',
    (map { ("only-\L$_" => "alg: $_, " . (/HS/ ? 'secretFile' : 'publicKeyFile') . ": $key_for{$_}.pem") } @algs),
    set      => 'jwksFile: set.json',
    many     => 'jwksFile: many.json, from: cookie',
    named    => 'keys: [{ name: new, secretFile: hs.key }, { name: old, secret: ' . 'o' x 32 . ' }, { name: pub, publicKeyFile: rsa.pem }]',
    repeats  => 'keys: [{ name: new, secretFile: hs.key }, { name: old, secret: ' . 'o' x 32 . ' }]',
    nameless => 'from: [query, cookie], keys: [' . join(',', map {"{ publicKeyFile: $_.pem }"} qw(b c d p256)) . ']',
    encoded  => 'secretEncoding: base64, secret: ' . base64($secret),
    places   => 'secretFile: hs.key, from: [header, cookie, query], signField: jwt',
    bearer   => 'secretFile: hs.key, from: header, fallback: { algorithm: cloudflare, secret: right-secret }',
    any      => 'secretFile: hs.key, pathClaim: false, methods: [GET], leeway: 600, maxTtl: 7200',
    claims   => 'secretFile: hs.key, pathClaim: "https://example.com/files", claims: { iss: shop, aud: cdn, paid: true }',
    video    => 'secretFile: hs.key, pathClaim: false, claims: { sub: $video_id }',
    stream   => "secretFile: hs.key, $session",
    bound    => "secretFile: hs.key, claims: { ip: \$remote_addr }, $session",
);
$t->write(map { ("$_.yaml" => "default: { algorithm: jwt, $policies{$_} }") } keys %policies);
my $http = join "\n", 'large_client_header_buffers 4 16k; set_real_ip_from 127.0.0.1;', 'map $uri $video_id { ~^/v/(\d+)/ $1; }',
    map {"server { listen 127.0.0.1:%%PORT%%; server_name $_; signed_urls_config $_.yaml; location / { empty_gif; } }"} sort keys %policies;
$t->start("$http server { listen 127.0.0.1:%%PORT%% default_server; signed_urls_config hs.yaml; }");

$t->basics(HS256 => '/v/a/file', sub {
    my %link = @_;
    my @signed = split /\./, raw(qq({"exp":$link{expires},"path":"$link{path}"}), undef, $link{secret});
    return "$link{sent_path}?token=$signed[0]." . unpadded(qq({"exp":$link{sent_expires},"path":"$link{path}"})) . ".$signed[2]";
}, secret => $secret, moved => 'out_of_scope');

my %good;
for my $library (sort keys %libraries) {
    my @tokens = ask($library => map { order(alg => $_, path => "/v/caf\x{e9} \x{1F3AC}", roles => { a => [{ b => [] }] }) } @algs);
    for my $alg (@algs) {
        my ($token, $host, $path) = (shift @tokens, $key_for{$alg}, '/v/caf%C3%A9%20%F0%9F%8E%AC');
        my ($header, $payload, $signature) = split /\./, $token;
        $good{$alg} = at($host, $token, $path);
        $t->verdict_is($good{$alg}, 'valid', "$library, $alg: $_") for 'first seen', 'seen again';
        $t->verdict_is(at($host, $token), 'out_of_scope', 'another file');
        $t->verdict_is(at($host, "$header." . unpadded(qq({"exp":$soon,"path":"*"})) . ".$signature"), 'bad_signature', 'another payload');
        $t->verdict_is(at($host, "$header.$payload." . $signature =~ s/^(.)/$1 eq 'A' ? 'B' : 'A'/er, $path), 'bad_signature', 'another signature');
        is join(' ', grep { $t->request(@{ at("only-\L$_", $token, $path) })->{code} == 200 } @algs), $alg, 'only its own alg lets it in';
        is join(' ', grep { $t->request(@{ at($_, $token, $path) })->{code} == 200 } qw(hs rsa p256 p384 p521 ed)), $host, 'and only its own key';
    }
}
$t->verdict_is(at(ed => ask(jose => order(alg => 'Ed25519', key => 'ed'))), 'valid', "EdDSA's newer name");
$t->verdict_is(at(encoded => hs()), 'valid', 'a secret in base64');

subtest 'a request gets one P-521 check' => sub {
    my ($token, $other) = ask(PyJWT => map { order(alg => 'ES512', jti => $_) } 1, 2);
    my $forged = $token =~ s/[^.]+$//r . $other =~ s/.*\.//r;
    $t->verdict_is(at(costly => undef, '/v/a', cookie => "token=$forged; token=$token"), 'bad_signature', 'a forged token uses it up');
    $t->verdict_is(at(costly => undef, '/v/a', cookie => "token=$token"),                'valid',         'one token fits');
    $t->verdict_is(at(costly => undef, '/v/a', cookie => "token=$forged; token=$token"), 'valid',         'and needs no check after that');
    my $large = pyjwt(alg => 'ES512', padding => 'x' x 5800);
    $t->verdict_is(at(p521 => $large), 'valid', 'a token of ' . length($large) . ' bytes fits too');
};

subtest 'kid' => sub {
    my @cases = (
        [set      => RS256 => rsa   => $cognito, "valid $cognito"],
        [set      => PS256 => rsa   => $cognito, 'bad_signature '],
        [set      => PS256 => rsa   => 'entra',  'valid entra'],
        [set      => RS256 => rsa   => 'twin',   'bad_signature '],
        [set      => ES256 => p256  => 'twin',   'valid twin'],
        [set      => ES384 => p384  => 'twin',   'valid twin'],
        [set      => ES384 => p384  => undef,    'valid twin'],
        [set      => ES512 => p521  => 'twin',   'valid twin'],
        [set      => EdDSA => ed    => $odd_kid, 'valid caf%C3%A9%20%221%22%0D%0AX-Injected:%201'],
        [set      => HS256 => hs    => 'oct',    'unknown_key '],
        [set      => RS256 => other => undef,    'bad_signature '],
        (map { [set => RS256 => other => $_, 'unknown_key '] } qw(enc oaep wrap)),
        [named    => HS256 => hs    => 'new',    'valid new'],
        [named    => HS256 => hs    => 'old',    'bad_signature '],
        [named    => HS256 => hs    => 'pub',    'bad_signature '],
        [named    => HS256 => hs    => undef,    'valid new'],
        [named    => RS256 => rsa   => 'pub',    'valid pub'],
        [named    => HS256 => hs    => '../telltale', 'unknown_key '],
        [hs       => HS256 => hs    => 'telltale', 'valid '],
        [nameless => ES256 => p256  => 'any',    'valid '],
        [nameless => ES256 => e     => undef,    'bad_signature '],
    );
    my @tokens = ask(PyJWT => map { order(alg => $_->[1], key => $_->[2], header => defined $_->[3] ? { kid => $_->[3] } : undef) } @cases);
    for (@cases) {
        my $response = $t->request(@{ at($_->[0], shift @tokens) });
        is "$response->{'x-status'} " . ($response->{'x-key'} // ''), $_->[4], "@$_[0 .. 2] " . escape($_->[3] // 'none');
    }
    unlike $t->log =~ s/token=\S+//gr, qr/telltale/, "a token's kid is not logged";
};

subtest 'a header that was seen before' => sub {
    # More of them than a worker keeps, and one that is too long to keep.
    my %secret_of = (new => $secret, old => 'o' x 32);
    for my $round (1, 2) {
        for my $extra (q("x":") . 'x' x 200 . '"', map {qq("n":$_)} 1 .. 3) {
            for my $kids ([qw(new old)], [qw(old new)]) {
                my ($kid, $other) = @$kids;
                my $ask = sub {
                    my ($key, $more) = @_;
                    my $token    = raw(qq({"exp":$soon,"path":"/v/*"}), qq({"alg":"HS256","kid":"$kid",$extra$more}), $secret_of{$key});
                    my $response = $t->request(@{ at(repeats => $token) });
                    return "$response->{'x-status'} " . ($response->{'x-key'} // '');
                };
                is_deeply [map { $ask->(@$_) } [$other, ''], [$kid, ''], [$other, ''], [$kid, ',"crit":["x"]']],
                    ['bad_signature ', "valid $kid", 'bad_signature ', 'malformed '], "round $round, $kid, " . substr $extra, 0, 8;
            }
        }
    }
};

subtest 'the mistakes of RFC 8725' => sub {
    my $claims = qq({"exp":$soon,"path":"/v/*"});
    for my $host (qw(hs rsa set)) {
        $t->verdict_is(at($host, raw($claims, $_) =~ s/[^.]+$//r), 'malformed', "2.1, $host: $_") for '{}', map {qq({"alg":"$_"})} qw(none None NONE);
    }
    my $pem = slurp("$dir/rsa.pem");
    $t->verdict_is(at($_, raw($claims, undef, $pem)), 'bad_signature', "2.1, $_: HS256 keyed with the public key") for qw(rsa set named);
    $t->verdict_is(at(p256 => raw($claims, '{"alg":"ES256"}') =~ s/[^.]+$/'A' x 86/er), 'bad_signature', '3.3: a signature of zeros');
    $t->verdict_is(at(rsa => raw($claims, '{"alg":"RS256"}') =~ s/[^.]+$//r), 'bad_signature', '3.3: no signature');
    my $good = raw($claims);
    $t->verdict_is(at(hs => $_->[0]), $_->[1], $_->[2]) for (
        [raw($claims, '{"alg":"hs256"}'),                              'malformed',     '3.1: alg in another case'],
        [raw($claims, '{"alg":"none","alg":"HS256"}'),                 'malformed',     '3.1: alg twice'],
        [$good =~ s/[^.]+$//r,                                         'malformed',     '3.3: no MAC'],
        [$good =~ s/...$//r,                                           'malformed',     '3.3: a shortened MAC'],
        [raw($claims, undef, ''),                                      'bad_signature', '3.3: an empty key'],
        [raw($good, '{"alg":"HS256","cty":"JWT"}'),                    'malformed',     '2.3: a nested token'],
        ["$good.AAAA.AAAA",                                            'malformed',     '2.4: the five parts of an encrypted one'],
        [raw($claims =~ s/(.)/$1\0/gr),                                'malformed',     '2.6: UTF-16'],
        [raw($claims =~ s/}/,"a":"\xE9"}/r),                           'malformed',     '2.6: Latin-1'],
        [hs(aud => 'mail'),                                            'out_of_scope',  '2.7: a token for another audience'],
        [raw(qq({"exp":$soon,"sub":"a"}), '{"alg":"HS256","typ":"at+jwt"}'), 'out_of_scope', '2.8: another kind of token'],
        [raw($claims, '{"alg":"HS256","crit":["b64"],"b64":false}'),   'malformed',     'crit'],
        [raw('not JSON', undef, 'wrong'),                              'bad_signature', 'the payload is read after the signature'],
    );
    my $server = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . $t->port('keys'), Listen => 1, Blocking => 0) or die "listen: $!";
    my $url    = $t->base('keys') . '/keys';
    my @tokens = ask(jose => map { order(alg => 'RS256', key => 'other', header => $_) } { jku => $url }, { x5u => $url }, { jwk => $jwk{other} });
    $t->verdict_is(at(rsa => $_), 'bad_signature', '2.9: a key that the token brings') for @tokens;
    ok !$server->accept, 'and none is fetched';
};

subtest 'claims' => sub {
    my ($now, $path) = (time, '"path":"/v/*"');
    $t->verdict_is(at(hs => raw($_->[0])), $_->[1], substr $_->[0], 0, 70) for (
        [qq({$path}),                                          'malformed'],
        [qq({$path,"exp":"$soon"}),                            'malformed'],
        [qq({$path,"exp":null}),                               'malformed'],
        [qq({$path,"exp":${soon}000}),                         'malformed'],
        [qq({$path,"exp":1e999}),                              'malformed'],
        [qq({$path,"exp":$soon.25}),                           'valid'],
        [qq({$path,"exp":9.9E9}),                              'valid'],
        [qq({$path,"exp":$now}),                               'expired'],
        [qq({$path,"exp":-1}),                                 'expired'],
        [qq({$path,"exp":$soon,"nbf":$now.9}),                 'valid'],
        [qq({$path,"exp":$soon,"nbf":$soon}),                  'not_yet_valid'],
        [qq({$path,"exp":$soon,"nbf":"0"}),                    'malformed'],
        [qq({$path,"exp":1,"exp":$soon}),                      'malformed'],
        [qq({$path,"\\u0065xp":1,"exp":$soon}),                'malformed'],
        [qq({$path,"exp":$soon,"a":1,"a":{"exp":1}}),          'valid'],
        [qq({"a":{$path},"exp":$soon}),                        'out_of_scope'],
        [qq({ "path" : "\\/v\\/a" ,\r\n "exp" : $soon }\n),    'valid'],
        [qq({$path,"exp":$soon}{}),                            'malformed'],
        [qq([{$path,"exp":$soon}]),                            'malformed'],
        [qq({$path,"exp":$soon,"a":) . '[' x 32 . ']' x 32 . '}',     'valid'],
        [qq({$path,"exp":$soon,"a":) . '[' x 2500 . ']' x 2500 . '}', 'malformed'],
        [qq({$path,"exp":$soon,"a":") . 'a' x 6000 . '"}',     'valid'],
        [qq({$path,"exp":$soon,"b":") . 'b' x 6100 . '"}',     'malformed'],
    );
    $t->verdict_is(at(hs => hs(path => $_->[0]), $_->[1]), $_->[2], encode_json([@$_[0, 1]])) for (
        ['/v/a',             '/v/ab',    'out_of_scope'],
        ['/v/a*',            '/v/ab',    'valid'],
        ['/v/*/a',           '/v/b/a',   'out_of_scope'],
        ['/v/a%20b',         '/v/a%20b', 'out_of_scope'],
        ['/v/a%20b',         '/v/a%2520b', 'valid'],
        ['/v//a',            '//v/a',    'valid'],
        ['/v/*',             '/v/../a',  'malformed'],
        ['',                 '/v/a',     'out_of_scope'],
        [undef,              '/v/a',     'out_of_scope'],
        [[],                 '/v/a',     'out_of_scope'],
        [['/w/*', 1, '/v/a'], '/v/a',    'valid'],
        [[['/v/a']],         '/v/a',     'out_of_scope'],
    );
    my @all = ('https://example.com/files' => '/v/a', iss => 'shop', aud => 'cdn', paid => JSON::PP::true);
    $t->verdict_is(at(claims => hs(@all, @{ $_->[0] })), $_->[1], encode_json($_->[0])) for (
        [[], 'valid'], [[aud => [qw(mail cdn)]], 'valid'],
        map { [$_, 'out_of_scope'] } [aud => ['mail']], [aud => undef], [iss => 'shops'], [paid => JSON::PP::false], [$all[0] => '/v/b'],
    );
    $t->verdict_is(at(video => hs(sub => $_->[0]), $_->[1]), $_->[2], "sub '$_->[0]' at $_->[1]")
        for ['7', '/v/7/a', 'valid'], [7, '/v/7/a', 'valid'], ['7', '/v/8/a', 'out_of_scope'], ['', '/v/a', 'out_of_scope'];
    $t->verdict_is(at(any => hs(exp => $now - 60), '/w'), 'valid',        'pathClaim: false, and leeway');
    $t->verdict_is(at(any => hs(exp => $now + 9000)),     'too_long',     'maxTtl');
    $t->verdict_is(at(any => hs(), '/w', method => 'PUT'), 'wrong_method', 'methods');
};

subtest 'places' => sub {
    my ($good, $stale) = (hs(), hs(exp => 1));
    my $header = sub { (headers => ["Authorization: $_[0]"]) };
    $t->verdict_is(at($_->[0], undef, @{ $_->[1] }), $_->[2], $_->[3]) for (
        [hs     => ['/v/a', cookie => "token=$good", $header->("Bearer $good")], 'missing', 'only the query by default'],
        [hs     => ["/v/a?token=$good&token=$good"],                'malformed', 'twice'],
        [hs     => ['/v/a?token=' . $good =~ s/\./%2E/gr],          'valid',     'percent-encoded'],
        [places => ["/v/a?jwt=$good"],                              'valid',     'signField'],
        [places => ['/v/a', cookie => "jwt=$stale; jwt=$good"],     'valid',     'behind a stale cookie'],
        [places => ['/v/a', $header->("bearer  $good")],            'valid',     'a header'],
        [places => ["/v/a?jwt=$good", $header->('Bearer other')],   'valid',     "behind another's header"],
        [places => ['/v/a?jwt=x', cookie => "jwt=$stale"],          'expired',   'the refusal that got furthest'],
        [bearer => ['/v/a', $header->("Basic $good")],              'missing',   'another scheme'],
        [bearer => ['/v/a', $header->('Bearer ' . $good =~ s/\./%2E/gr)], 'malformed', 'a header is not percent-encoded'],
        [bearer => [cloudflare(path => '/v/a'), $header->("Bearer $stale")], 'valid', 'a fallback'],
    );
    is $t->request("/v/a?a=1&jwt=$good&b", host => 'places')->{'x-uri'}, '/v/a?a=1&b', 'the token leaves the URL';
    is $t->request('/v/a?token=own', host => 'bearer', $header->("Bearer $good"))->{'x-uri'}, '/v/a?token=own', 'a header takes nothing from it';
};

subtest 'sessions' => sub {
    for (['/v/a/x.m3u8', 'valid'], ['/v/*', 'valid'], ['/v/a/x*', 'missing'], [['/v/a/x*', '/v/a/*', '/v/a/x.*'], 'valid']) {
        my $cookie = cookie_of($t->verdict_is(at(stream => hs(path => $_->[0]), '/v/a/x.m3u8'), 'valid', encode_json([$_->[0]])));
        $t->verdict_is(at(stream => undef, '/v/a/1.ts', cookie => $cookie), $_->[1], 'and a segment');
        is $t->request('/v/b/1.ts', host => 'stream', cookie => $cookie)->{code}, 403, 'no other directory';
    }
    my $cookie = cookie_of($t->request(@{ at(bound => hs(ip => '192.0.2.1'), '/v/a/x.m3u8', from => '192.0.2.1') }));
    $t->verdict_is(at(bound => undef, '/v/a/1.ts', cookie => $cookie, from => $_->[0]), $_->[1], "a claim of the address binds the grant: $_->[0]")
        for ['192.0.2.1', 'valid'], ['192.0.2.2', 'wrong_client'];
};

subtest 'piles, and the memory' => sub {
    my ($last, $no_kid, $forged) = ask(PyJWT => map { order(alg => 'ES256', @$_) }
            [key => 'b', header => { kid => 'k256' }], [key => 'b'], [key => 'e', header => { kid => 'k1' }]);
    my $behind = sub { at(many => undef, '/v/a', cookie => "token=$forged; " x $_[0] . "token=$_[1]") };
    $t->verdict_is($behind->(0, $no_kid), 'unknown_key',   'a token without kid is not tried with 256 keys');
    $t->verdict_is($behind->(2, $last),   'bad_signature', 'a pile is not checked to its end');
    $t->verdict_is($behind->(1, $last),   'valid',         'one forged token hides nothing');
    $t->verdict_is($behind->(2, $last),   'valid',         'a remembered one needs no check');
    $t->verdict_is($behind->(2, "$last=="), 'valid',       'in another spelling too');
    $t->verdict_is($behind->(7, $last),   'bad_signature', 'a larger pile ends the search');
    my $brief = at(rsa => pyjwt(alg => 'RS256', exp => time + 4));
    $t->verdict_is($brief, 'valid', 'a brief token');
    wait_for('it to expire', sub { $t->request(@$brief)->{code} != 200 });
    $t->verdict_is($brief, 'expired', 'expires though it is remembered');
    $t->write('many.json' => jwks(jwk('p256', kid => 'k256')))->reload;
    $t->verdict_is($behind->(0, $last), 'bad_signature', 'its key is replaced');
};

sub command {
    my ($verb, $policy, @arguments) = @_;
    my $result = run($COMMAND, $verb, $verb eq 'check' ? () : '--config', "$dir/$policy.yaml", @arguments);
    return "$result->{err}$result->{out}" =~ s/\n\z//r;
}

subtest 'sign and verify' => sub {
    my @cases = (
        (map { ["only-\L$_", $_, $key_for{$_}, undef, { path => "/v/caf\x{e9}" }] } @algs),
        [rsa    => RS256 => rsa  => undef,    { path => '/v/c*' }, qw(--prefix /v/c)],
        [set    => RS256 => rsa  => $cognito, { path => "/v/caf\x{e9}*" }, qw(--prefix /v/caf%C3%A9)],
        [set    => ES512 => p521 => 'twin',   { path => '/*' }, qw(--prefix /)],
        [set    => EdDSA => ed   => $odd_kid, { path => '/*' }, qw(--prefix /)],
        [set    => RS256 => rsa  => 'entra',  { path => '/*' }, qw(--prefix / --key entra)],
        [named  => HS256 => hs   => 'new',    { path => '/*' }, qw(--prefix /)],
        [named  => RS256 => rsa  => 'pub',    { path => '/*' }, qw(--prefix /)],
        [any    => HS256 => hs   => undef,    {}],
        [video  => HS256 => hs   => undef,    { sub => '7' }, qw(--var video_id=7)],
        [bound  => HS256 => hs   => undef,    { path => '/*', ip => '192.0.2.1' }, qw(--prefix / --client-ip 192.0.2.1)],
        [claims => HS256 => hs   => undef,    { 'https://example.com/files' => "/v/caf\x{e9}", iss => 'shop', aud => 'cdn', paid => 'true' }],
    );
    my @orders;
    for (@cases) {
        my ($policy, $alg, $key, undef, $claims, @flags) = @$_;
        my $link = command(sign => $policy, '--expires', $soon, @flags, $key eq 'hs' ? () : ('--private-key', "$dir/$key.key"), '/v/caf%C3%A9');
        push @orders, { token => $link =~ s/^.*?token=//r, alg => $alg, key => "$dir/$key.pem", audience => $claims->{aud} };
    }
    my @answers = ask(PyJWT => @orders);
    is_deeply decode_json(shift @answers),
        { header => { typ => 'JWT', alg => $_->[1], $_->[3] ? (kid => $_->[3]) : () }, claims => { exp => $soon, %{ $_->[4] } } },
        "PyJWT takes what sign makes: @$_[0, 1]" for @cases;
    like command(sign => 'many', '--private-key', "$dir/p256.key", '/v/a'), qr{^/v/a\ttoken=ey}, 'a cookie';
    like command(sign => @{ $_->[0] }), $_->[1], "sign says $_->[1]" for (
        [[qw(rsa /v/a)],                                  qr/give --private-key/],
        [[qw(rsa /v/a --private-key), "$dir/other.key"],  qr/does not belong/],
        [[qw(p256 /v/a --private-key), "$dir/p384.key"],  qr/does not belong/],
        [[qw(hs /v/a*)],                                  qr/would make the path a prefix/],
        [[qw(hs /v/%E9)],                                 qr/only UTF-8/],
        [[qw(any /v/a --prefix /v/)],                     qr/has no prefix/],
        [[qw(video /v/a)],                                qr/give --var video_id=/],
        [[qw(bound /v/a)],                                qr/give --client-ip/],
    );
    like command(verify => 'only-hs512', '/v/a?token=' . hs()), qr/right with alg: HS256/, 'verify finds the alg';
    like command(verify => 'bearer', '--header', 'Authorization: Bearer ' . hs(), '/v/a'), qr/^status +valid/, 'and takes a header';
};

subtest 'loading' => sub {
    succeed(qw(openssl req -x509 -subj /CN=test -key), "$dir/p256.key", '-out', "$dir/cert.pem");
    $t->write(
        'one.json'     => encode_json($jwk{rsa}),
        'empty.json'   => jwks(),
        'private.json' => jwks(jwk('p256', d => 'AAAA')),
        'weak.json'    => jwks($jwk{weak}, $jwk{rsa}),
        'curve.json'   => jwks($jwk{rsa},  jwk('p256', y => $jwk{b}{y})),
        'huge.json'    => jwks(($jwk{ed}) x 257),
        'mixed.json'   => jwks(($jwk{ed}) x 4, $jwk{p521}),
        'same.json'    => jwks((jwk('ed', kid => 'a')) x 5),
    );
    my $key = 'secretFile: hs.key';
    for (
        ['from: query',                          qr/^error.*a key is required.*jwksFile/],
        ["$key, jwksFile: set.json",             qr/^error.*give only one of/],
        ['keys: [{ secret: a, publicKey: b }]',  qr/^error.*give only one of/],
        ['secret: hunter2-hunter2',              qr/^warning.*under 32 bytes/],
        ['secret: hunter2',                      qr/^warning.*under 8 bytes(?s:.*)with 1 warning/],
        ['secretFile: rsa.pem',                  qr/^error.*give a public key as publicKeyFile/],
        ['secretFile: one.json',                 qr/^error.*give a public key as publicKeyFile/],
        ["$key, secretEncoding: hex",            qr/^error.*in hex/],
        ["$key, alg: none",                      qr/^error.*must be one of HS256/],
        ["$key, alg: RS256",                     qr/^error.*cannot check the policy's alg/],
        ['publicKeyFile: rsa.pem, alg: HS256',   qr/^error.*cannot check the policy's alg/],
        ['publicKeyFile: rsa.key',               qr/^error.*is a private key/],
        ['publicKeyFile: cert.pem',              qr/^error.*is a certificate/],
        ['publicKeyFile: weak.pem',              qr/^error.*2048 to 4096 bits/],
        ['keys: [' . '{ publicKeyFile: b.pem },' x 5 . ']', qr/^error.*more than 4 public keys/],
        ['jwksFile: same.json',                  qr/^error.*more than 4 public keys/],
        ['jwksFile: mixed.json',                 qr/^\S+: ok$/],
        ['jwksFile: absent.json',                qr/^error.*cannot read/],
        ['jwksFile: hs.key',                     qr/^error.*is not JSON/],
        ['jwksFile: one.json',                   qr/^error.*is not a JWK set/],
        ['jwksFile: empty.json',                 qr/^error.*has no key that can check RS/],
        ['jwksFile: set.json, alg: HS256',       qr/^error.*has no key that can check the policy's alg/],
        ['jwksFile: private.json',               qr/^error.*keys\[0\] is a private key/],
        ['jwksFile: huge.json',                  qr/^error.*more than 256 keys/],
        ['jwksFile: weak.json',                  qr/^warning.*keys\[0\] is passed over/],
        ['jwksFile: curve.json',                 qr/^warning.*keys\[1\] is passed over/],
        ['jwksFile: set.json',                   qr/^\S+: ok$/],
        ["$key, from: body",                     qr/^error.*one of query, cookie, header/],
        ["$key, pathClaim: true",                qr/^error.*a claim's name, or false/],
        ["$key, pathClaim: aud",                 qr/^error.*a meaning of their own/],
        ["$key, claims: [iss]",                  qr/^error.*must be a mapping/],
        ["$key, claims: { aud: [a, [b]] }",        qr/^error.*must have a value/],
        ["$key, claims: { iss: '' }",            qr/^error.*must have a value/],
        ["$key, claims: { iss: a, iss: b }",     qr/^error.*is repeated/],
        ["$key, claims: { path: /a }",           qr/^error.*checked already/],
        ["$key, claims: { sub: a\$ }",           qr/^error.*must have a variable's name/],
        ["$key, claims: { " . join(',', map {"c$_: a"} 1 .. 17) . ' }', qr/^error.*more than 16 claims/],
        map { ["$key, $session, claims: { sub: \$$_ }", qr/^error.*grant cannot be held to \$$_,/] } qw(video_id arg_id http_origin directory),
    ) {
        my ($options, $message) = @$_;
        $t->write('faulty.yaml' => "default: { algorithm: jwt, $options }");
        like command(check => 'faulty') =~ s/.*(?:hunter2|right-secret).*/a secret is shown/sr, $message, substr $options, 0, 90;
    }
    $t->write('faulty.yaml' => 'default: { algorithm: cloudfront, keys: [{ name: a, publicKeyFile: p384.pem }] }');
    like command(check => 'faulty'), qr/^error.*or a P-256 one/, "cloudfront takes none of jwt's other keys";
};
$t->stop;

$t->{module} = $probes;
$t->write('error.log' => '')->start("$http server { listen 127.0.0.1:%%PORT%% default_server; return 200 \$signed_urls_probe_allocations; }");
for (
    (map { [$_ => $good{$_}] } @algs),
    ['a JWK set'   => at(set    => pyjwt(alg => 'EdDSA', header => { kid => $odd_kid }))],
    ["PHP's \\/"   => at(hs     => raw(qq({"exp":$soon.5,"path":["\\/w","\\/v\\/*"]})))],
    ['a header'    => at(bearer => undef, '/v/a', headers => ['Authorization: Bearer ' . hs()])],
    ['a variable'  => at(video  => hs(sub => [6, 7]), '/v/7/a')],
) {
    my $before = $t->body('/');
    my $status = $t->request(@{ $_->[1] })->{'x-status'};
    is "$status " . ($t->body('/') - $before), 'valid 0', "no allocation: $_->[0]";
}
$t->stop;
done_testing;
