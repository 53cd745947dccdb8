#!/usr/bin/env perl

# A listed link or viewer is refused, whatever its algorithm and carrier.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 sha256_hex);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my @protections = split /\n/, slurp("$ROOT/crates/signed-urls/tests/common/protections.txt");
my $signs_query = qr/signQuery: true|\[E\]|request_uri|^(?:bunny|edgecdnx|gcs|google-cdn|s3)(?:,(?! versions)|$)|^cloud(?:front|flare-images|flare-waf, ttl: 600)$/;

sub rule {
    my ($index) = @_;
    my $protection = $protections[$index];
    my $key        = $protection eq 'cloudfront' ? 'publicKeyFile: rsa.pem' : "secret: aabbccddaabbccddaabbccddaabbccdd$index$index";
    return "  - { path: /$index/, algorithm: $protection, keys: [{ name: k1, $key }]" . ($protection =~ $signs_query ? ', viewer: user }' : ' }');
}

my $rules = join "\n", <<"END", map { rule($_) } 0 .. $#protections;
default: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { path: /chain/, algorithm: cloudflare, secret: right-secret, fallback: { algorithm: allow } }
  - { path: /old/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, ttl: 7200, renewWithin: 7100 } }
  - { path: /akamai/, algorithm: akamai, secret: aabbccdd, viewer: id }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - &jwt { path: /cookie/, algorithm: jwt, secret: $JWT_SECRET, viewer: sub, session: { secret: session-secret } }
  - { <<: *jwt, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *jwt, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
END
my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;')->key_pair(rsa => 'RSA');
$t->write('policy.yaml' => "revocations: revoked\n$rules", 'plain.yaml' => $rules =~ s/, viewer: \w+//gr, revoked => "# none yet\n");
$t->write(map { ("html/$_/a/main.m3u8" => "#EXTM3U\n#EXTINF:4,\n1.ts\n") } qw(cookie path playlist old edge))->start(<<"END");
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    signed_urls_config policy.yaml;
    $SHOW
    location / { empty_gif; }
    location ~ m3u8\$ { }
    location /old/ { }
}
server { listen 127.0.0.1:%%PORT_plain%%; signed_urls_config plain.yaml; }
END

sub statuses { my (@requests) = @_; return join ' ', map { status($t, $_) } @requests }
sub list     { my (@lines)    = @_; return rename_over($t, revoked => join '', map {"$_\n"} '# the list', @lines) }

subtest 'every algorithm' => sub {
    my (%ann, %bob);
    for my $index (0 .. $#protections) {
        my @flags = ('--private-key', $t->dir . '/rsa.key', $protections[$index] =~ /bindClientIp/ ? qw(--client-ip 127.0.0.1) : ());
        my @links = split /\n/, succeed({ input => join '', map { $t->base . "/$index/$_/1.ts?user=$_\n" } qw(ann bob) },
            $COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', @flags);
        ($ann{$index}, $bob{$index}) = map { [(split /\t/)[0] =~ s{^http://[^/]+}{}r, cookie => (split /\t/)[1]] } @links;
    }
    my $fields = akamai(path => '/akamai/a', after => '~id=ann');
    list(map { 'link ' . id_of($t, $_) } values %ann);
    becomes($t, $ann{0}, 'revoked', 'the list is read');
    is statuses($ann{$_}, $bob{$_}), 'revoked valid', "by link: $protections[$_]" for 0 .. $#protections;
    list('viewer ann');
    becomes($t, $fields, 'revoked', "by viewer: akamai's id");
    is statuses($ann{$_}, $bob{$_}), $protections[$_] =~ $signs_query ? 'revoked valid' : 'valid valid', "by viewer, if it is signed: $protections[$_]"
        for 0 .. $#protections;
};

# The link, and a request that only its session lets in.
sub session {
    my ($carrier, $viewer) = @_;
    my $entry = "/$carrier/a/main.m3u8";
    my $link  = $carrier eq 'edge' ? edgecdnx(base => $t->base, path => $entry, prefix => $t->base . '/edge/a/', expires => time + 600 + ord $viewer) : jwt($entry, sub => $viewer);
    my $first = $t->request($link);
    return ($link, $first->{location} =~ s/main\.m3u8/1.ts/r) if $carrier eq 'path';
    return ($link, '/playlist/a/' . ($first->{body} =~ /^(1\.ts.*)/m)[0]) if $carrier eq 'playlist';
    return ($link, ["/$carrier/a/1.ts", cookie => cookie_of($first)]);
}

subtest 'every carrier' => sub {
    my @carriers = qw(cookie path playlist edge);
    my %sessions = map { my $carrier = $_; ($_ => [map { [session($carrier, $_)] } qw(cat dan eve)]) } @carriers;
    for my $carrier (@carriers) {
        my ($link, $segment) = @{ $sessions{$carrier}[0] };
        is_deeply [@{ $t->request(ref $segment ? @$segment : $segment) }{qw(x-status x-link x-viewer)}], ['valid', id_of($t, $link), $carrier eq 'edge' ? undef : 'cat'],
            "$carrier: a session has its link's id and viewer";
    }
    list('viewer dan', map { 'link ' . id_of($t, $_->[0][0]) } values %sessions);
    becomes($t, $sessions{cookie}[0][1], 'revoked', 'the list is read');
    is statuses(map {@$_} @{ $sessions{$_} }), 'revoked revoked revoked revoked valid valid', "$_: by link, by viewer, and another's" for qw(cookie path playlist);
    is statuses(map {@$_} @{ $sessions{edge} }[0, 2]), 'revoked revoked valid valid', "edgecdnx's cookie, whose link can name no viewer: by link, and another's";
    is $t->request($sessions{cookie}[0][0])->{'set-cookie'}, undef, 'a revoked link starts no session';
};

subtest 'grants from before' => sub {
    my @host  = (host => 'cdn.example.com');
    my $link  = cloudflare(path => '/old/a/main.m3u8');
    my $plain = cookie_of($t->request($link, @host, port => 'plain'));
    like grant_of($plain), qr/^\{"keyName":"","expires":\d+,"service":"cdn.example.com","url":"[\w=]+","issued":\d+,"rule":"\w+"\}\z/,
        'without these options, a grant has no new field';
    my ($rule) = grant_of($plain) =~ /"rule":"(\w+)"/;
    my $id     = id_of($t, $link);
    my $grant  = sub {
        my $more = sprintf ',"issued":%d,"rule":"%s"%s', time - 600, $rule, $_[0];
        return ('/old/a/1.ts', @host, cookie => session_cookie(key => '', secret => 'session-secret', prefix => 'http://cdn.example.com/old/a/', more => $more));
    };
    $t->serve('/old/a/1.ts');
    ok $t->request($grant->(''), port => 'plain')->{'set-cookie'}, 'and is renewed';
    like grant_of(cookie_of($t->request($grant->(qq(,"link":"$id"))))), qr/"link":"$id"/, 'with them, one that names its link is renewed';
    list("link $id");
    becomes($t, [$grant->(qq(,"link":"$id"))], 'revoked', 'and revoked');
    my $response = $t->verdict_is([$grant->('')], 'valid', 'one that does not holds');
    is $response->{'set-cookie'}, undef, 'but is never renewed';
};

subtest 'UNTIL, fallbacks and the log' => sub {
    my ($past, $soon, $twice, $chained) = map { cloudflare(path => $_) } qw(/past /soon /twice /chain/a);
    my @ids = map { id_of($t, $_) } $past, $soon, $twice, $chained;
    list("link $ids[0] " . (time - 1), "link $ids[2] " . (time + 3000), "link $ids[2] 5", "link $ids[3]", "link $ids[1] " . (time + 1));
    becomes($t, $chained, 'revoked', 'no fallback is tried');
    is statuses('/chain/a', $past, $twice), 'open valid revoked', 'as it is for others; a time that is over; the later of two';
    becomes($t, $soon, 'valid', 'an entry ends by itself');
    like $t->log, qr/refused: revoked \(the link or its viewer is in the list of revocations\), algorithm: cloudflare/, 'the log says why';
};

subtest verify => sub {
    my $expires = time + 600;
    my ($link, $id) = (cloudflare(path => '/a', expires => $expires), substr sha256_hex('digest ' . substr hmac_sha256("/a\@$expires", 'right-secret'), 0, 16), 0, 24);
    is id_of($t, $link), $id, "a link's id is made of its digest";
    is $t->request($link =~ s{/a}{/b}r)->{'x-link'}, undef, 'a wrong signature has none';
    is id_of($t, cloudflare(path => '/a', expires => time - 9)) =~ tr/0-9a-f//, 24, 'an expired link has one';
    my $verify = sub {
        my $result = run($COMMAND, qw(verify --json --config), $t->dir . '/policy.yaml', $t->base . $_[0]);
        return [$result->{exit}, @{ decode_json($result->{out}) }{qw(status link viewer)}];
    };
    my ($fay, $gus) = map { jwt('/cookie/a/1.ts', sub => $_) } 'fay lee', 'gus';
    list("link $id", 'viewer fay%20lee');
    is_deeply $verify->($link), [1, 'revoked', $id,             undef],     'it reads the same list: a link';
    is_deeply $verify->($fay),  [1, 'revoked', id_of($t, $fay), 'fay lee'], 'a viewer';
    is_deeply $verify->($gus),  [0, 'valid',   id_of($t, $gus), 'gus'],     'neither';
};

$t->stop;
done_testing;
