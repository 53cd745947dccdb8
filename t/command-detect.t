#!/usr/bin/env perl

# signed-urls detect, on links from other code than ours. What it prints then runs in nginx.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5 md5_hex);
use Digest::SHA qw(sha1 sha1_hex sha256 sha256_hex sha384 sha512_hex hmac_sha1 hmac_sha1_hex hmac_sha256 hmac_sha256_hex hmac_sha384_hex hmac_sha512);
use Encode qw(encode);
use JSON::PP qw(encode_json);
use MIME::Base64 qw(decode_base64);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;
use SignedUrls::Wrappers;

delete $ENV{SIGNED_URLS_SECRET};
local $ENV{NODE_PATH} = "$TARGET/clients/node_modules";

# It is text, hex and base64 at once.
my $K    = '5ec2e7' x 10 . 'abcd';
my $base = 'http://cdn.example.com';
my $now  = time;
my $t    = SignedUrls::Nginx->new->key_pair(rsa => 'RSA')->key_pair(ec => 'EC')->write(secret => "$K\n", 'hs.key' => $K, wrong => 'wrong-secret');
my $dir  = $t->dir;

sub detect {
    my ($link, @flags) = @_;
    unshift @flags, '--secret-file', "$dir/secret" if !$ENV{SIGNED_URLS_SECRET} && !grep {/^--(?:secret-file|public-key)$/} @flags;
    my $result = run($COMMAND, 'detect', @flags, $link =~ m{^/} ? "$base$link" : $link);
    fail 'the secret is shown' if "$result->{out}$result->{err}" =~ /$K/;
    return $result;
}

# Detects from the first request, and notes what nginx must then say to each. A request is a target, or an
# array of that and request()'s options; those after the first follow their status.
my (@servers, @checks);

sub learn {
    my ($name, $expected, $flags, $first, @others) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my ($target, %request) = ref $first ? @$first : $first;
    my @flags = (@$flags, (map { ('--header', $_) } @{ $request{headers} // [] }), map { $request{$_} ? ("--$_", $request{$_}) : () } qw(cookie method));
    my $found = detect($target, @flags);
    like "exit $found->{exit}\n$found->{out}", qr/\Aexit 0\n.*\Q$expected/s, $name or return diag $found->{err};

    # Each gets its own folder, port and variables.
    my $id = 'case' . @servers;
    $t->write("$id/policy.yaml" => $found->{out} =~ s/(?<!secure_)link_/${id}_/gr);
    my $lines = $found->{err} =~ s/link_/${id}_/gr =~ s/config policy/config $id\/policy/r;
    my $answer = 'proxy_pass http://127.0.0.1:%%PORT_origin%%;';
    push @servers, $lines =~ s/ break;/ break; $answer/r =~ s/^server \{/server { listen 127.0.0.1:%%PORT_$id%%; location \/ { $answer }/mr;
    is run($COMMAND, 'check', "$dir/$id/policy.yaml")->{err}, '', "$name: no warning" if $found->{out} !~ /nginx will warn/;
    while (my ($status, $request) = splice @others, 0, 2) {
        push @checks, [[ref $request ? @$request : $request, port => $id, host => 'cdn.example.com'], $status, "$name: $status"];
    }
    return $found;
}

# A signer gets the path as sent and decoded, and the time.
our ($P, $U, $E);

sub format_is {
    my ($expected, $sign, @flags) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $link = sub { local ($P, $U, $E) = ($_[0], $_[0] =~ s/%(..)/chr hex $1/ger, $_[1]); $sign->() };
    my $old  = $link->('/videos/one/my%20film.mp4', $now - 86_400);
    my $new  = $link->('/videos/two/%C3%A9%20b.ts', $now + 600);
    my $moved = $link->('/videos/two/b.ts', $now + 600);
    s{/two/(.*)b\.ts}{/six/$1c.ts} for ref $moved ? $moved->[0] : $moved;
    return learn($expected =~ s/\s+/ /gr, $expected, \@flags, $old, expired => $old, valid => $new, bad_signature => $moved, missing => '/videos/a.ts');
}

sub folder { return $_[0] =~ s{[^/]*$}{}r }
sub hex_time { return sprintf '%08x', $E }
sub iso { return strftime '%Y-%m-%dT%H:%M:%SZ', gmtime $E }
my @ip = qw(--client-ip 127.0.0.1);

# The vendors.
format_is("algorithm: cloudflare\n  secretFile", sub { cloudflare(path => $P, expires => $E, secret => $K) });
format_is("queryParamTokenName: s\n  queryParamExpiryName: e", sub { cloudflare(path => $P, expires => $E, secret => $K) =~ s/mac=/s=/r =~ s/expiry=/e=/r });
format_is("cdn77\n  type: QUERY\n  secretFile", sub { cdn77_query(path => $P, expires => $E, secret => $K) });
format_is('bindClientIp: true', sub { cdn77_query(path => $P, expires => $E, secret => $K, ip => '127.0.0.1') }, @ip);
format_is('type: PATH',         sub { cdn77_path(path => $P, expires => $E, secret => $K) });
format_is('type: b',            sub { alibaba_b(path => $P, expires => $E, secret => $K) });
format_is("- path: /videos/\n    algorithm: alibaba", sub { alibaba_b(after => '/videos', path => $P =~ s{^/videos}{}r, expires => $E, secret => $K) });
format_is('ttl: 0',             sub { "$P?sign=" . md5_hex("$K$P$E") . "&expires=$E" });
format_is('algorithm: akamai',  sub { akamai(path => $P, expires => $E, secret => $K) });
format_is('name: blue',         sub { edgecdnx(base => $base, path => $P, expires => $E, secret => $K, key => 'blue') });
format_is('algorithm: bunny-basic', sub { "$P?token=" . unpadded(md5("$K$P$E")) . "&expires=$E" });
format_is('algorithm: fastly',  sub { "$P?token=${E}_" . hmac_sha1_hex("$P$E", decode_base64($K)) });
format_is('algorithm: google-cdn', sub { my $url = "$P?Expires=$E&KeyName=g"; "$url&Signature=" . base64url(hmac_sha1("$base$url", decode_base64($K))) });
format_is("- path: /videos/\n    algorithm: protectserve",
    sub { my $file = $P =~ s{^/videos/}{}r; "/videos/expiretime=$E/" . hmac_sha256_hex("expiretime=$E$file", $K) . "/$file" });
my $cookie = ['/v/a.ts', cookie => session_cookie(prefix => "$base/v/", secret => $K, key => 'blue')];
learn("edgecdnx's cookie", 'name: blue', [], $cookie, valid => $cookie);

# Home-made, in the query.
format_is("secure-link\n  template: \$secure_link_expires\$uri \$secret\n  secretFile", sub { "$P?md5=" . unpadded(md5("$E$U $K")) . "&expires=$E" });
format_is('$secure_link_expires$uri$remote_addr $secret', sub { "$P?md5=" . unpadded(md5("$E${U}127.0.0.1 $K")) . "&expires=$E" }, @ip);
format_is('$request_method $secure_link_expires$uri $remote_addr $http_user_agent $secret',
    sub { ["$P?md5=" . unpadded(md5("GET $E$U 127.0.0.1 player/1 $K")) . "&expires=$E", headers => ['User-Agent: player/1']] }, @ip);
format_is('$uri$secret$arg_expire',        sub { "$P?token=" . unpadded(md5("$U$K$E")) . "&expire=$E" });
format_is('$secure_link_expires$directory $secret', sub { "$P?md5=" . unpadded(md5($E . folder($U) . " $K")) . "&expires=$E" });
format_is('$secure_link_expires$uri $secret', sub { "$P?t=" . unpadded(md5("$E$U $K")) . ",$E" });
format_is('$uri|$arg_expires',             sub { "$P?sig=" . hmac_sha256_hex("$U|$E", $K) . "&expires=$E" });
format_is('$arg_e:$path',                  sub { "$P?e=$E&s=" . escape(base64(hmac_sha1("$E:$P", $K))) });
format_is('$request_method\n$host\n$path\n$arg_e', sub { "$P?e=$E&s=" . unpadded(hmac_sha512("GET\ncdn.example.com\n$P\n$E", $K)) });
format_is('$secret-$uri-$arg_e',           sub { "$P?e=$E&s=" . sha1_hex("$K-$U-$E") });
format_is('$arg_e,$uri,$secret',           sub { "$P?e=$E&s=" . uc sha512_hex("$E,$U,$K") });
format_is('$uri@$arg_e@$secret',           sub { "$P?e=$E&s=" . base64(sha384("$U\@$E\@$K")) });
format_is('${uri}_${arg_e}_$secret',       sub { "$P?e=$E&s=" . sha256_hex("${U}_${E}_$K") });
format_is('$uri:$arg_e|$secret',           sub { "$P?e=$E&s=" . sha256_hex("$U:$E|$K") });
format_is('$arg_e$uri$secret\n',           sub { "$P?e=$E&s=" . sha256_hex("$E$U$K\n") });
format_is('$base_url$path $arg_e',         sub { "$P?e=$E&s=" . hmac_sha384_hex("$base$P $E", $K) });
format_is('$arg_user|$uri|$arg_q|$arg_e',  sub { "$P?user=7&q=hd&e=$E&s=" . hmac_sha256_hex("7|$U|hd|$E", $K) });
format_is('$uri|${decoded:arg_user}|$arg_e', sub { "$P?user=a+b%40c&e=$E&s=" . hmac_sha256_hex("$U|a b\@c|$E", $K) });
format_is('$uri|$arg_user|$arg_e',         sub { "$P?user=a%40c&e=$E&s=" . hmac_sha256_hex("$U|a%40c|$E", $K) });
format_is('$uri|$args',                    sub { "$P?user=7&e=$E&s=" . hmac_sha256_hex("$U|user=7&e=$E", $K) });
format_is("template: \$request_uri\n",     sub { "$P?until=$E&sig=" . hmac_sha256_hex("$P?until=$E", $K) });
format_is('$uri|${arg_x-end}',             sub { "$P?x-end=$E&x-sig=" . hmac_sha256_hex("$U|$E", $K) });
format_is('expires: $arg_b',               sub { my $start = $E - 900; "$P?a=$start&b=$E&s=" . hmac_sha256_hex("$U|$start|$E", $K) });
format_is('secretEncoding: hex',           sub { "$P?e=$E&s=" . hmac_sha256_hex("$U|$E", pack 'H*', $K) });
format_is('secretEncoding: base64',        sub { "$P?e=$E&s=" . hmac_sha256_hex("$U|$E", decode_base64($K)) });
format_is('timeFormat: hex',               sub { "$P?e=" . hex_time() . '&s=' . hmac_sha256_hex("$U|" . hex_time(), $K) });
format_is('timeFormat: milliseconds',      sub { "$P?e=${E}123&s=" . hmac_sha256_hex("$U|${E}123", $K) });
format_is('timeFormat: iso8601',           sub { "$P?e=" . escape(iso()) . '&s=' . hmac_sha256_hex("$U|" . iso(), $K) });
format_is('issued: $arg_ts',               sub { "$P?ts=$E&s=" . hmac_sha256_hex("$U|$E", $K) });
format_is("issued: \$arg_ts\n  ttl: \$arg_e", sub { "$P?st=" . unpadded(hmac_sha256("$U|$E|60", $K)) . "&ts=$E&e=60" });

# With nginx lines, or outside the URL.
format_is('$link_file:$arg_e',             sub { "$P?e=$E&s=" . hmac_sha256_hex(substr($U, 1) . ":$E", $K) });
format_is('$link_parent|$arg_e',           sub { "$P?e=$E&s=" . hmac_sha256_hex(folder($U) =~ s{/$}{}r . "|$E", $K) });
format_is('$link_name$arg_e$secret',       sub { "$P?e=$E&s=" . sha1_hex($U =~ s{.*/}{}r . "$E$K") });
format_is('$uri|$link_time',               sub { "$P?t=" . escape("$E:" . base64(hmac_sha256("$U|$E", $K))) });
format_is('$link_time $uri',               sub { "$P?x.t=" . hmac_sha1_hex("$E $U", $K) . ".$E" });
format_is('$cookie_end$uri $secret',       sub { [$P, cookie => 'hash=' . unpadded(md5("$E$U $K")) . "; other=1; end=$E"] });
format_is('$cookie_sid|$uri|$arg_e',       sub { ["$P?e=$E&s=" . hmac_sha256_hex("abc|$U|$E", $K), cookie => 'sid=abc'] });
format_is('signature: $http_x_token',      sub { [$P, headers => ['X-Token: ' . hmac_sha256_hex("$U|$E", $K) . ",$E"]] });
format_is('$link_time/$link_file $secret', sub { '/s/' . unpadded(md5("$E$U $K")) . "/$E$P" });
format_is('/$link_file|$link_time',        sub { "$P/" . hmac_sha256_hex("$U|$E", $K) . "/$E" });
format_is('$link_head/$link_file:$link_time', sub { folder($P) . "$E/" . hmac_sha1_hex("$U:$E", $K) . '/' . $P =~ s{.*/}{}r });
format_is('/$link_folder|$link_time',      sub { '/' . unpadded(hmac_sha256(folder($U) . "|$E", $K)) . ",$E$P" });
format_is('/$link_file|$arg_e',            sub { '/' . hmac_sha256_hex("$U|$E", $K) . "$P?e=$E" });
format_is('/$link_time/$link_sent',        sub { '/d.l/' . unpadded(hmac_sha1('/' . hex_time() . $P, $K)) . '/' . hex_time() . $P });
my $lighttpd = '/d.l/' . unpadded(hmac_sha1(sprintf('/%08x/a', $now + 600), $K)) . sprintf '/%08x', $now + 600;
my $last_port = 'case' . $#servers;
push @checks, [[$lighttpd =~ s{(?<=.)/}{%2F}gr . '%2Fother/x/y/a', port => $last_port], 'bad_signature', 'encoded slashes move no token to another file'];

my $fresh = "/a?t=$now&s=" . hmac_sha256_hex("/a|$now", $K);
like learn('a time that is now', 'issued: $arg_t', [], $fresh, valid => $fresh)->{out}, qr/# A guess.*\n  ttl: 3600/, 'its ttl is a guess';
my $endless = '/a?e=1900000000&s=' . hmac_sha256_hex('/a', $K);
like learn('an unsigned time', 'requireExpiry: false', [], $endless, valid => $endless)->{out}, qr/NEVER expires.*can change them: e\./s, 'is pointed out';
like detect('/a?s=' . hmac_sha256_hex("/a|pepper", $K), qw(--var spice=pepper))->{out}, qr/template: \$uri\|\$spice/, 'a variable';
like detect(cloudflare(path => '/v/a.m3u8', secret => $K))->{out}, qr/^  # session: /m, 'a playlist gets a hint';

# The outside signers.
sub sdk {
    my ($script, $argument, %order) = @_;
    my $runner = $script =~ /py$/ ? "$TARGET/venv/bin/python" : 'node';
    return succeed({ input => encode_json({ expires => $now + 600, %order }) . "\n" }, $runner, "$ROOT/t/clients/$script", $argument // ()) =~ s/\n//r;
}

sub outside {
    my ($name, $expected, $request, @flags) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    s/^\Q$base// for ref $request ? $request->[0] : $request;
    return learn($name, $expected, \@flags, $request, valid => $request);
}

my %cloudfront = (url => "$base/v/a.mp4", keyName => 'K2JC');
outside('botocore', 'name: K2JC', sdk('sdk.py', 'cloudfront', %cloudfront, keyFile => "$dir/rsa.key"), '--public-key', "$dir/rsa.pem");
outside("AWS's cookies", 'name: K2JC', ['/v/a.mp4', cookie => sdk('sdk.cjs', 'cloudfront', %cloudfront, keyFile => "$dir/ec.key", resource => "$base/v/*", cookies => 1)],
    '--public-key', "$dir/ec.pem");
outside('EdgeAuth', "hash: md5\n  signField: hdnts\n  escapeEarly: true", '/v/a?hdnts=' . sdk('sdk.py', 'akamai', key => $K, path => '/v/a', hash => 'md5', escapeEarly => 1));
outside('EdgeAuth in a header', 'from: header', ['/v/a', headers => ['__token__: ' . sdk('sdk.cjs', 'akamai', key => $K, acl => '/v/*')]]);
for ([boto3 => 'GET'], [js => 'PUT']) {
    my ($sdk, $method) = @$_;
    my ($request) = presign($sdk, { endpoint => $base, secret => $K, method => $method, Key => 'my film.mp4' });
    like outside("$sdk $method", 'region: eu-west-1', $request)->{out}, qr/name: AKIDEXAMPLE.*methods: \[$method\]/s, 'with its key and its method';
}

sub jwt {
    my ($script, $alg, $key, %claims) = @_;
    return sdk($script, undef, alg => $alg, key => "$dir/$key.key", header => { kid => 'one' }, claims => { exp => $now + 600, %claims });
}
outside('PyJWT', "jwt\n  alg: HS384\n  secretFile", '/v/a?token=' . jwt('pyjwt.py', HS384 => 'hs', path => '/v/*'));
like outside('jose', 'claims: { aud: cdn, iss: "https://id.example" }',
    ['/v/a', headers => ['Authorization: Bearer ' . jwt('jose.cjs', ES256 => 'ec', aud => ['cdn', 'api'], iss => 'https://id.example', sub => 'ann')]],
    '--public-key', "$dir/ec.pem")->{out}, qr/not checked: sub\..*EVERY file.*\n  pathClaim: false/s, 'says what the token does not limit';
$t->write('set.json' => '{"keys": [' . sdk('pyjwt.py', undef, alg => 'RS256', key => "$dir/rsa.pem") . ']}');
outside('a JWK set', "pathClaim: file\n  jwksFile", ['/v/a', cookie => 'auth=' . jwt('jose.cjs', PS256 => 'rsa', file => '/v/a')], '--public-key', "$dir/set.json");
learn('a claim for another file', 'pathClaim: file', [], ('/v/a?token=' . jwt('pyjwt.py', HS256 => 'hs', file => '/v/b'), 'out_of_scope')[0, 1, 0]);

my $laravel = succeed('php', "$ROOT/t/clients/laravel.php", $K, 'absolute', $now + 600, 'my film.mp4', 'a=1');
like join('', @{ detect($laravel) }{qw(out err)}), qr{template: \$base_url\$request_uri\n.*signed_urls_base_url https://cdn.example.com;}s, 'Laravel';
my $root = succeed('php', "$ROOT/t/clients/laravel.php", $K, 'absolute', $now + 600, '/');
learn("Laravel's root route", 'template: $base_url$request_uri', [], $root, map { (valid => s{^https://[^/?]+/?}{/}r) } $root, $laravel);
outside('Thumbor', 'template: $link_sent', succeed("$TARGET/venv/bin/python", "$ROOT/t/clients/images.py", 'thumbor', $K, '00', 'pics.test/my%20cat.png') =~ s/\n//r);

# Text from a link stays text.
my $odd = "a\"b'; #{x}\\ \e[2J\n- \xc2\x85\xe2\x80\xa8: *";
for my $found (
    format_is('signature: $link_hash', sub { '/' . escape("$odd\$host") . '/' . hmac_sha256_hex("$U|$E", $K) . "/$E$P" }),
    format_is('Not signed',            sub { "$P?" . escape($odd) . "=1&a;b:{\$c}#=2&e=$E&s=" =~ tr/#//dr . hmac_sha256_hex("$U|$E", $K) }),
    format_is('queryParamTokenName: "null"', sub { cloudflare(path => $P, expires => $E, secret => $K) =~ s/mac=/null=/r }),
    outside('an odd issuer', 'iss: "a', '/v/a?token=' . jwt('pyjwt.py', HS256 => 'hs', path => '/v/a', iss => $odd, $odd => 1)),
    outside('an odd folder', 'path: "/a%22b', alibaba_b(after => '/' . escape($odd =~ tr/\e\n//dr), path => '/a', secret => $K)),
    )
{
    unlike "$found->{out}$found->{err}", qr/[\0-\t\x0b-\x1f\x7f]|\xc2\x85|\xe2\x80\xa8/, 'with no control character';
}
unlike detect('/v/a?token=' . jwt('pyjwt.py', HS256 => 'hs', iss => $K))->{out}, qr/iss: "?5/, 'a claim that holds the secret is left out';

# Links that were damaged on their way.
my $whole = "/a%20b?e=1900000000&s=" . hmac_sha256_hex('/a b|1900000000', $K);
for (['Safe Links', safe_links("$base$whole")], ['URL Defense', proofpoint_v3("$base$whole")], ['brackets', "<$base$whole>."], ['&amp;', $whole =~ s/&/&amp;/r]) {
    my ($damage, $link) = @$_;
    like learn($damage, 'template: $uri|$arg_e', [], $link, valid => $whole)->{out} =~ s/\n#//gr, qr/repaired first.*\Q$damage/, "$damage: a comment says so";
}

# Keys as people save them.
my $good = cloudflare(path => '/a', secret => $K);
my %files = (bare => $K, crlf => "$K\r\n", bom => "\xef\xbb\xbf$K\r\n", utf16 => encode('UTF-16', "$K\r\n"), "my key: #1 \"\xc3\xa9\"" => $K);
outside("the key file $_", 'algorithm: cloudflare', $good, '--secret-file', $t->write($_ => $files{$_})->dir . "/$_") for sort keys %files;
chdir $dir or die "$dir: $!";
like outside('a relative key file', 'secretFile', $good, qw(--secret-file secret))->{out}, qr{secretFile: "?/}, 'gets its full path';
chdir $ROOT or die "$ROOT: $!";
{
    local $ENV{SIGNED_URLS_SECRET} = $K;
    like detect($good)->{out}, qr/^  secretEnv: SIGNED_URLS_SECRET$/m, 'a secret in the environment';
}

sub fails {
    my ($result, $exit, $pattern, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return like "$result->{exit}$result->{out} $result->{err}", qr/\A$exit .*$pattern/s, $name;
}
for my $text ("$K \n", "$K\n\n", qq("$K"\n), "export URL_KEY='$K'\n") {
    fails(detect($good, '--secret-file', $t->write(messy => $text)->dir . '/messy'), 1, 'is cloudflare, but your key has', 'more than the key in its file');
}
fails(detect(cloudflare(path => '/a', secret => "$K\n")), 1, "the signer's key ends with a line end", 'a signer that does not trim');
fails(detect($good, '--secret-file', "$dir/wrong"), 1, 'mac holds 32 bytes in base64.*as cloudflare, it is bad_signature.*\d+ templates', 'wrong key');
fails(detect($good, '--public-key', "$dir/rsa.pem"), 1, 'only .*cloudfront, gcs.* and ', 'wrong kind of key');
fails(detect('/a.mp4?w=1'), 1, 'nothing in it is long enough', 'no token');
fails(detect('<' . safe_links("$base$good") . '>', '--secret-file', "$dir/wrong"), 1, 'mac holds 32 bytes', 'the report is on the link inside a wrapper');
fails(detect(cdn77_query(path => '/a', secret => $K, ip => '192.0.2.1')), 1, 'give --client-ip', 'an address that was not given');
my ($version2) = presign(boto3 => { endpoint => $base, secret => $K, version => 's3' });
like detect($version2->[0])->{out}, qr{algorithm: s3\s+versions: 2$}m, "S3's older links";
my $unending = sdk('pyjwt.py', undef, alg => 'HS256', key => "$dir/hs.key", claims => { path => '/a' });
fails(detect("/a?t=$unending"), 1, 'as jwt, it is malformed \(the token has no exp', 'a JWT with no end');

my $pile = join '&', map { "s$_=" . md5_hex($_) . "&t$_=" . ($now + $_) } 1 .. 500;
fails(detect("/a?$pile"), 1, 'No policy fits', 'a pile of tokens');
like detect("$good&$pile")->{out}, qr/algorithm: cloudflare/, 'a token in a pile';
fails(detect('/' . 'a' x 100_000), 2, 'longer than 32 KiB', 'a huge link');
fails(detect('/a/../b'),           2, '\.\. segment',       'a path that never passes');
fails(detect('cdn.example.com/a'), 2, 'must start with',    'no URL');
fails(run($COMMAND, 'detect', $good),                      2, "give the link's key", 'no key');
fails(detect($good, '--secret-file', $K),                  2, 'cannot read',         'a secret in place of its file');
fails(detect($good, '--secret-file', $dir),                2, 'regular file',        'a folder');
fails(detect($good, '--secret-file', '/dev/stdin'),        2, 'regular file',        'a key that nginx could not read again');
fails(detect($good, '--secret-file', $t->write(empty => "\n")->dir . '/empty'), 2, 'is empty', 'an empty file');
fails(detect($good, '--secret-file', "$dir/rsa.key"),      2, '--public-key',        'a private key as the secret');
fails(detect($good, '--public-key', "$dir/secret"),        2, 'PEM',                 'a secret as the public key');

$t->start(join '', @servers);
$t->verdict_is(@$_) for @checks;
is $t->body("$lighttpd/a", port => $last_port), '/d.l/a', 'a token in the path is removed';
unlike $t->log, qr/\[warn\](?!.*every path)/, 'nginx has no warning';

$t->stop;
done_testing;
