#!/usr/bin/env perl

# S3's presigned URLs, from boto3 and AWS's JavaScript SDK.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode_utf8);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve(qw(/media/a.txt /media/b.txt /media/show/main.m3u8 /media/show/1.ts));
$t->write('policy.yaml' => <<'END')->start(<<'END');
default: &s3
  algorithm: s3
  keys: [{ name: AKIDEXAMPLE, secret: right-secret }, { name: OLD, secret: old-secret }]
  session: { secret: session-secret }
  fallback: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { <<: *s3, path: /pinned/, region: eu-west-1, methods: [GET], fallback: null }
  - { <<: *s3, path: /quiet/, responseHeaders: false }
END
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { dav_methods PUT; create_full_put_path on; }
    location ~ ^/(?:origin|pinned|quiet)/ { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
server { listen 127.0.0.1:%%PORT%%; server_name media.s3.example.com; root %%DIR%%/html/media; signed_urls_config policy.yaml; }
END

sub explained {
    my ($target, %request) = @{ $_[0] };
    return run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', "http://$request{host}$target")->{out};
}

my @names = ('a b.txt', 'a+b.txt', '100% real', 'a%20b', "\x{4e2d}\x{e9}\x{1f600}.txt", 'd//e.txt', '~a', 'a*b', "(it's)!", 'a=b&c;d,e:f@g$', 'a?b#c[d]"\\');
$t->serve(map { encode_utf8("/media/$_") } @names);

for my $sdk (qw(boto3 js)) {
    my @orders = map { ({ Key => $_ }, { Key => $_, style => 'virtual' }) } @names;
    my @links  = presign($sdk, @orders);
    is $t->body(@{ $links[$_] }), encode_utf8("/media/$orders[$_]{Key}"), "$sdk: " . ($links[$_][2] . $links[$_][0] =~ s/\?.*//r) for 0 .. $#links;

    my $name   = qq(attachment; filename="a b+c.txt"; filename*=UTF-8''%E4%B8%AD.txt);
    my %orders = (
        plain    => {},
        spaced   => { Bucket => 'origin', Key => "~a (b)+\x{e9}", VersionId => 'v 1+/~' },
        head     => { method => 'HEAD' },
        old      => { id => 'OLD', secret => 'old-secret' },
        crossed  => { id => 'OLD' },
        unknown  => { id => 'OTHER' },
        token    => { Bucket => 'origin', token => 'Fwo+/' x 200 . '==' },
        port     => { endpoint => 'http://s3.example.com:8443' },
        week     => { ttl => 604_800 },
        pinned   => { Bucket => 'pinned' },
        abroad   => { Bucket => 'pinned', region => 'auto' },
        unlisted => { Bucket => 'pinned', method => 'PUT' },
        playlist => { Key => 'show/main.m3u8' },
        upload   => { method => 'PUT', Key => "new/$sdk 1.txt" },
        onward   => { method => 'PUT', Bucket => 'origin' },
        typed    => { method => 'PUT', Key => "new/$sdk.csv", ContentType => 'text/csv', Metadata => { owner => 'a  b' }, headers => [qw(content-type x-amz-meta-owner)] },
        quiet    => { Bucket => 'quiet', ResponseContentDisposition => $name },
        split    => { ResponseContentDisposition => "a\r\nSet-Cookie: b=c" },
        named    => {
            Bucket => 'origin', ResponseContentDisposition => $name, ResponseContentType => 'image/svg+xml', ResponseContentLanguage => 'de',
            ResponseCacheControl => 'private, max-age=5', ResponseExpires => '2030-01-01T00:00:00Z', ResponseContentEncoding => 'br',
        },
    );
    my %link;
    @link{ keys %orders } = presign($sdk, values %orders);

    is join(' ', @{ $t->verdict_is($link{plain}, 'valid', "$sdk: a link") }{qw(x-uri x-key)}), '/media/a.txt AKIDEXAMPLE', 'all of the token is gone';
    $t->verdict_is($link{ $_->[0] }, $_->[1], "$sdk: $_->[0]")
        for (map { [$_, 'valid'] } qw(head old port week pinned)), [crossed => 'bad_signature'], [unknown => 'unknown_key'],
        [abroad => 'out_of_scope'], [unlisted => 'wrong_method'], [split => 'malformed'];
    is $t->body(@{ $link{token} }), '/origin/a.txt', "$sdk: a session token is signed, and removed";
    $t->verdict_is(changed($link{token}, sub {s/Fwo/Fwx/}), 'bad_signature', 'and cannot be changed');
    $t->verdict_is(with($link{plain}, method => $_), 'bad_signature', "$sdk: a link for GET is none for $_") for qw(HEAD PUT DELETE);
    $t->verdict_is(with($link{plain}, host => $_->[0]), $_->[1], "$sdk: at $_->[0]")
        for ['S3.example.com:80', 'valid'], ['other.example.com', 'bad_signature'], ['s3.example.com:8443', 'bad_signature'];
    $t->verdict_is(changed($link{plain}, $_), 'bad_signature', "$sdk: a changed link")
        for sub {s/a\.txt/b.txt/}, sub {s{/a\.txt}{//a.txt}}, sub {s/Expires=600/Expires=601/}, sub {s/eu-west-1/eu-west-2/},
        sub {s/$/&versionId=1/}, sub {s/$/&acl/}, sub {s{$}{&response-content-type=text/html}};

    is $t->body(@{ $link{spaced} }), '/origin/~a%20%28b%29%2B%C3%A9?versionId=v%201%2B%2F~', "$sdk: the origin gets the application's query";
    $t->verdict_is(changed($link{spaced}, $_), 'valid', "$sdk: another spelling")
        for sub {s/(%..)/\L$1/g}, sub {s/~/%7E/g}, sub {s/%28b%29/(b)/}, sub {s{%2F}{/}g}, sub {s/v%201/v+1/}, sub {s/versionId/%76ersionId/},
        sub {s/\?(.*)/'?' . join '&', reverse split m{&}, $1/e};
    $t->verdict_is(changed($link{spaced}, sub {s/1%2B/1+/}), 'bad_signature', "$sdk: in the query, + is a space");

    is $t->request(@{ $link{upload} }, body => 'sent')->{code} . slurp($t->dir . "/html/media/new/$sdk 1.txt"), '201sent', "$sdk: an upload";
    is $t->body(@{ $link{onward} }, body => 'sent'), '/origin/a.txt', "$sdk: an upload to an origin";
    like $link{onward}[0], qr/x-amz-checksum-crc32=.*x-id=PutObject/, 'whose link had checksum parameters' if $sdk eq 'js';
    $t->verdict_is(with($link{upload}, method => 'GET'), 'bad_signature', "$sdk: it is no link for GET");
    refused_for($t, with($link{upload}, body => '', headers => ["$_: /media/a.txt"]), malformed => 'x-amz- header that is not signed') for qw(x-amz-copy-source X-Amz-Copy-Source);
    my $typed = sub { with($link{typed}, body => 'a,b', headers => [@_]) };
    is $t->request(@{ $typed->('X-Amz-Meta-Owner:  a   b ', 'content-type: text/csv') })->{code}, 201, "$sdk: signed headers, in any order and spacing";
    $t->verdict_is($typed->(@$_), 'bad_signature', "$sdk: not with @$_")
        for ['x-amz-meta-owner: a b', 'Content-Type: text/html'], ['x-amz-meta-owner: a b', 'x-amz-meta-owner: secret-owner', 'Content-Type: text/csv'];
    refused_for($t, $typed->('Content-Type: text/csv'), bad_signature => 'a header that the link signs');

    is_deeply [@{ $t->request(@{ $link{named} }) }{qw(body content-disposition content-type content-language cache-control expires content-encoding)}],
        ['/origin/a.txt', $name, 'image/svg+xml', 'de', 'private, max-age=5', 'Tue, 01 Jan 2030 00:00:00 GMT', undef], "$sdk: a download's name and type";
    refused_for($t, changed($link{named}, sub {s/response-content-d/response%2Dcontent-d/}), malformed => 'percent-encoded');
    is_deeply [@{ $t->request(@{ $link{quiet} }) }{qw(body content-disposition)}], ['/quiet/a.txt', undef], "$sdk: responseHeaders: false";

    my $cookie = cookie_of($t->request(@{ $link{playlist} }));
    $t->verdict_is(['/media/show/1.ts', host => 's3.example.com', cookie => $cookie], 'valid', "$sdk: a session");
}
unlike $t->log, qr/secret-owner|right-secret/, 'no signed header or secret is in the log';

# More days and regions than there are slots for derived keys, twice over.
my @days = presign(js => map { ({ date => time - $_ * 86_000, ttl => 604_800 }, { date => time - $_ * 86_000, ttl => 604_800, region => 'auto' }) } 0 .. 7);
is join(' ', grep { $_ ne 'valid' } map { $t->request(@$_)->{'x-status'} } @days, @days), '', 'links of a whole week, in two regions';
my ($good, $old, $soon, $ahead) = presign(js => {}, map { { date => time + $_ } } -700, 800, 1100);
$t->verdict_is(@$_) for [$old, 'expired', 'an old link'], [$soon, 'valid', 'a clock that is a little ahead'], [$ahead, 'not_yet_valid', 'and over 15 minutes'];
$t->verdict_is('/media/a.txt', 'missing', 'no token');
$t->verdict_is(cloudflare(path => '/media/a.txt'), 'valid', 'a fallback');

refused_for($t, changed($good, $_->[0]), malformed => $_->[1]) for (
    [sub {s/HMAC-SHA256/ECDSA-P256-SHA256/},                   'X-Amz-Algorithm'],
    [sub {s/Expires=600/Expires=604801/},                      'X-Amz-Expires'],
    [sub {s/Expires=600/Expires=0/},                           'X-Amz-Expires'],
    [sub {s/Date=(\d{8})T\d\d/Date=$1T25/},                    'X-Amz-Date'],
    [sub {s/Date=\d{4}/Date=2001/},                            'different days'],
    [sub {s/%2Fs3%2F/%2Fsqs%2F/},                              'X-Amz-Credential'],
    [sub {s/Headers=host/Headers=range/},                      'lacks host'],
    [sub {s/Headers=host/Headers=host;Range/},                 'in lower case'],
    [sub {s/Headers=host/join ';', 'Headers=host', 'ia' .. 'lz'/e}, 'up to 64'],
    [sub {s/(Signature=\w{62})../$1/},                         'not hex'],
    [sub {s/$/&X-Amz-Expires=600/},                            'given twice'],
    [sub {s/$/'&a' x 3000/e},                                  'more than 256'],
);
refused_for($t, changed($good, sub {s/Headers=host/Headers=a;host/}, headers => [('a: b') x 900]), malformed => 'more than 64 signed');
$t->verdict_is(with($good, headers => [('a: b') x 900]), 'valid', 'a pile of headers that are not signed');

my ($version2, $put) = presign(boto3 => { version => 's3' }, { method => 'PUT' });
is $t->verdict_is($version2, 'malformed', 'Version 2')->{'x-uri'}, '/media/a.txt', 'whose signature is not shown';
like explained($version2), qr/^likely cause .*signature_version="s3v4"/m, 'verify says how to switch';
like explained($put), qr/^likely cause +it was signed for PUT/m, 'and which method a link is for';

my @sign = ($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml');
my $own  = succeed(@sign, qw(--method PUT --header), 'Content-Type: text/csv', $t->base . '/origin/a') =~ s{^http://[^/]+|\n}{}gr;
$t->verdict_is([$own, method => 'PUT', headers => ["Content-Type: $_->[0]"]], $_->[1], "sign --header, sent with $_->[0]") for ['text/csv', 'valid'], ['text/html', 'bad_signature'];
like run(@sign, qw(--ttl 8d), $t->base . '/pinned/a')->{err}, qr/7 days at most/, 'sign knows the longest life';

$t->stop;
done_testing;
