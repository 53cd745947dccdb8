#!/usr/bin/env perl

# S3's Signature Version 2, from boto3 and s3cmd.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode_utf8);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::S3;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve(qw(/media/a.txt /media/b.txt /media/media/a.txt /media/show/main.m3u8 /media/show/1.ts));
my ($dir, $KEYS) = ($t->dir, 'keys: [{ name: AKIDEXAMPLE, secret: right-secret }]');
$t->write('bucket.yaml' => "default: { algorithm: s3, versions: 2, bucket: media, $KEYS }", s3cfg => <<'END');
[default]
access_key = AKIDEXAMPLE
secret_key = right-secret
host_base = s3.example.com
host_bucket = %(bucket)s.s3.example.com
END
$t->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: s3, versions: [2, 4], viewer: user, session: { secret: session-secret }, $KEYS }
exceptions: [{ path: /once/, algorithm: s3, versions: 2, maxUses: 1, resumeWindow: 0, $KEYS }]
END
signed_urls_zone 1m state=%%DIR%%/state;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { dav_methods PUT; }
    location ~ ^/(?:origin|once)/ {
        proxy_pass http://127.0.0.1:%%PORT_origin%%;
        add_header X-Status $signed_urls_status always;
        add_header X-Viewer $signed_urls_viewer;
    }
}
server { listen 127.0.0.1:%%PORT%%; server_name media.s3.example.com; root %%DIR%%/html/media; signed_urls_config bucket.yaml; }
END

sub s3cmd {
    my ($name, @flags) = @_;
    local $ENV{LC_ALL} = 'C.UTF-8';
    my $link = succeed("$TARGET/venv/bin/s3cmd", '--config', "$dir/s3cfg", @flags, 'signurl', encode_utf8("s3://media/$name"), '+600');
    my ($host, $target) = $link =~ m{^https?://([^/]+)(.*)};
    return [$target, host => $host];
}

my @names = ('a b.txt', 'a+b.txt', '100% real', 'a%20b', "\x{4e2d}\x{e9}\x{1f600}.txt", 'd//e.txt', '~a', 'a*b', "(it's)!", 'a=b&c;d,e:f@g$', 'a?b#c[d]"\\');
$t->serve(map { encode_utf8("/media/$_") } @names);
my $name   = 'attachment; filename="Q&A=a b+c.txt"';
my %orders = (
    (map { ("path $_" => { Key => $names[$_] }, "virtual $_" => { Key => $names[$_], style => 'virtual' }) } 0 .. $#names),
    plain    => {},
    head     => { method => 'HEAD' },
    old      => { ttl => -600 },
    year     => { ttl => 365 * 86_400 },
    wrong    => { secret => 'wrong-secret' },
    unknown  => { id => 'OTHER' },
    four     => { version => 's3v4' },
    virtual  => { style => 'virtual' },
    nested   => { style => 'virtual', Key => 'media/a.txt' },
    once     => { Bucket => 'once' },
    token    => { Bucket => 'origin', token => 'Fwo+/' x 20 . '==' },
    playlist => { Key => 'show/main.m3u8', token => 'Fwo' },
    guarded  => { Key => 'show/main.m3u8', RequestPayer => 'requester' },
    named    => { Bucket => 'origin', VersionId => 'v 1+', ResponseContentDisposition => $name, ResponseContentType => 'image/png' },
    public   => { method => 'PUT', Bucket => 'origin', ContentType => 'text/csv', ACL => 'public-read', Metadata => { a => '1' }, token => 'Fwo' },
    checked  => { method => 'PUT', Bucket => 'origin', ChecksumSHA256 => 'abc=' },
    secret   => { method => 'PUT', Bucket => 'origin', ServerSideEncryption => 'aws:kms' },
    copy     => { method => 'COPY', Bucket => 'origin', CopySource => 'origin/b.txt' },
    put      => { method => 'PUT' },
    upload   => { method => 'PUT', Key => 'new.csv', ContentType => 'text/csv', Metadata => { a => '1  2', b => '3' } },
);
my %link;
@link{ keys %orders } = presign(boto3 => map { +{ version => 's3', %$_ } } values %orders);

for my $index (0 .. $#names) {
    my %requests = ('boto3, path-style' => $link{"path $index"}, 'boto3, virtual' => $link{"virtual $index"}, s3cmd => s3cmd($names[$index]));
    is $t->body(@{ $requests{$_} }), encode_utf8("/media/$names[$index]"), "$_: " . $requests{$_}[0] =~ s/\?.*//r for sort keys %requests;
}
is join(' ', @{ $t->verdict_is($link{plain}, 'valid', 'a link') }{qw(x-uri x-key)}), '/media/a.txt AKIDEXAMPLE', 'all of the token is gone';
$t->verdict_is($link{ $_->[0] }, $_->[1], $_->[0])
    for (map { [$_, 'valid'] } qw(head year four once)), [old => 'expired'], [wrong => 'bad_signature'], [unknown => 'unknown_key'];
$t->verdict_is(changed($link{once}, sub {s/%3D//}), 'used_up', 'a link has one id in any encoding');
$t->verdict_is(with($link{plain}, @$_), 'bad_signature', "not with @$_")
    for [method => 'PUT'], [headers => ['x-amz-copy-source: /media/b.txt']], [headers => ['Content-Type: text/html']];
$t->verdict_is(changed($link{plain}, $_), 'bad_signature', 'a changed link')
    for sub {s/a\.txt/b.txt/}, sub {s/Expires=(\d+)/'Expires=' . ($1 + 1)/e}, sub {s/$/&acl/}, sub {s{$}{&response-content-type=text/html}},
    sub {s/$/&X-Amz-Acl=public-read/}, sub {s/$/&x%2Damz-acl=public-read/};

is $t->body(@{ $link{token} }), '/origin/a.txt', 'a session token is signed, and removed';
is_deeply [@{ $t->request(@{ changed($link{named}, sub {s/$/&user=eve/}) }) }{qw(body content-disposition content-type x-viewer)}],
    ['/origin/a.txt?versionId=v%201%2B&user=eve', $name, 'image/png', undef], 'signed parameters set headers, and an unsigned one names no viewer';
is $t->request(@{ s3cmd('a.txt', '--content-disposition', $name) })->{'content-disposition'}, $name, "s3cmd: a download's name";
$t->verdict_is(changed($link{named}, sub {s/1%2B/1+/}), 'bad_signature', 'in the query, + is a space');

# Each request would give the same string to sign as its link, and mean something else to an upstream.
refused_for($t, changed($link{named}, sub { s/[?&]\KversionId=([^&]*)&// and my $id = $1; s/image%2Fpng\K/%26versionId%3D$id/ }), malformed => '& and another');
refused_for($t, changed($link{named}, sub {s/$/&%61cl/}), malformed => 'percent-encoded');
my $upload = sub { with($_[0], body => 'a,b', headers => [@_[1 .. $#_]]) };
refused_for($t, $upload->(changed($link{upload}, sub { s/&x-amz-meta-b=3//; s/meta-a=[^&]*\K/%0Ax-amz-meta-b:3/ }), 'Content-Type: text/csv'), malformed => 'newline');
refused_for($t, changed($link{plain}, $_->[0]), malformed => $_->[1]) for (
    [sub {s/$/&x-amz-a:b=c/},                         'invalid name'],
    [sub {s/$/&versionId=a%0Ab/},                     'newline'],
    [sub {s/$/&acl&acl/},                             'twice'],
    [sub {s/$/&Expires=1/},                           'twice'],
    [sub {s/Signature=..../Signature=/},              'base64'],
    [sub {s/$/join '', map {"&x-amz-$_"} 1 .. 65/e}, 'more than 64'],
);

is $t->request(@{ $upload->($link{upload}, 'Content-Type: text/csv') })->{code}, 201, 'an upload, with its x-amz- headers in the query';
is $t->request(@{ $upload->($link{upload}, 'Content-Type: text/csv', 'X-Amz-Meta-B: 3') })->{code}, 204, 'or sent as well';
refused_for($t, $upload->($link{upload}), bad_signature => 'a header that the link signs');
refused_for($t, $upload->(changed($link{upload}, sub {s/meta-b=3/meta-b=4/}), 'Content-Type: text/csv', 'x-amz-meta-b: 3'), bad_signature => 'differs from its copy');

# An upstream gets every signed value of a request that writes.
for my $sent ([], ['x-amz-acl: public-read', 'x-amz-meta-a: 1']) {
    is join(' ', sort split /[?&]/, $t->body(@{ $upload->($link{public}, 'Content-Type: text/csv', @$sent) })),
        '/origin/a.txt x-amz-acl=public-read x-amz-meta-a=1', "an ACL and metadata stay in the query, with the headers (@$sent)";
}
for ([checked => 'x-amz-checksum-sha256: abc='], [secret => 'x-amz-server-side-encryption: aws:kms'], [copy => 'x-amz-copy-source: origin/b.txt']) {
    my ($request, $header) = (with($link{ $_->[0] }, method => 'PUT'), $_->[1]);
    refused_for($t, $upload->($request), malformed => 'must also send');
    $t->verdict_is($upload->($request, $header), 'valid', "with $header");
}
for my $selector (qw(retention legal-hold attributes %72etention=1)) {
    refused_for($t, $upload->(changed($link{put}, sub {s/$/&$selector/})), malformed => 'selects an operation');
}

$t->verdict_is(['/media/show/1.ts', host => 's3.example.com', cookie => cookie_of($t->request(@{ $link{playlist} }))], 'valid', 'a session');
is $t->verdict_is($link{guarded}, 'valid', 'a link that signs a header')->{'set-cookie'}, undef, 'starts none';

is $t->body(@{ $link{nested} }), '/media/media/a.txt', 'under bucket, a folder may have the name of the bucket';
refused_for($t, changed($link{virtual}, sub {s{^}{/media}}), bad_signature => 'path-style');
refused_for($t, with($link{plain}, host => 'media.s3.example.com'), bad_signature => 'path-style');
is $t->request(@{ with($link{once}, host => 'media.s3.example.com') })->{'x-status'}, 'valid', 'any other path is also tried without the bucket';
refused_for($t, with($link{four}, host => 'media.s3.example.com'), malformed => 'Version 4, which the option versions');

my $own = succeed($COMMAND, 'sign', '--config', "$dir/bucket.yaml", '--expires', $link{virtual}[0] =~ /Expires=(\d+)/, '/a.txt');
is_deeply [sort split /[?&\n]/, $own], [sort split /[?&]/, $link{virtual}[0]], 'sign makes the link that boto3 does';

my ($target, %request) = @{ $link{virtual} };
like succeed($COMMAND, 'detect', '--secret-file', $t->write(secret => 'right-secret')->dir . '/secret', "http://$request{host}$target"),
    qr/algorithm: s3\s+versions: 2\s+bucket: media$/m, 'detect finds the version and the bucket';

for (
    ['versions: [3]', qr/^error.*must be 2 or 4/m], ['versions: []', qr/^error.*empty/m], ['versions: 2, viewer: user', qr/^error.*is not signed/m],
    ['versions: 2, bucket: a/b', qr/^error.*may hold only/m], ['bucket: a', qr/^warning.*unless versions lists 2/m],
) {
    $t->write('bad.yaml' => "default: { algorithm: s3, $_->[0], $KEYS }");
    like join('', @{ run($COMMAND, 'check', "$dir/bad.yaml") }{qw(out err)}), $_->[1], $_->[0];
}

$t->stop;
done_testing;
