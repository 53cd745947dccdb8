#!/usr/bin/env perl

# Azure's service SAS, from its blob and Data Lake SDKs for Python and JavaScript.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Encode qw(encode_utf8);
use MIME::Base64 qw(decode_base64);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Azure;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $OLD_KEY = base64('an older key, which is still in the policy');
my $t       = SignedUrls::Nginx->new->serve(qw(/media/a.txt /media/b.txt /media/d/e/a.txt /media/d/e/f/a.txt), '/media/a\\b');
$t->write('policy.yaml' => <<"END")->start(<<'END');
default: &azure
  algorithm: azure
  account: acme
  keys: [{ name: key1, secret: "$ACCOUNT_KEY" }, { name: key2, secret: "$OLD_KEY" }]
  fallback: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { <<: *azure, path: /quiet/, responseHeaders: false, methods: [GET] }
END
signed_urls_config policy.yaml;
server {
    listen 127.0.0.1:%%PORT%%;
    location / { dav_methods PUT DELETE; }
    location ~ ^/(?:origin|quiet)/ { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
server { listen 127.0.0.1:%%PORT_https%%; signed_urls_base_url https://cdn.example.com; }
END

sub changed {
    my ($link, $edit) = @_;
    local $_ = $link;
    $edit->() or die "nothing changed in $_\n";
    return $_;
}

sub moved { my ($link, $path) = @_; return $link =~ s/^[^?]*/$path/r }

sub refused_for {
    my ($request, $status, $reason) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $seen = length $t->log;
    $t->request(ref $request ? @$request : $request);
    return like substr($t->log, $seen), qr/refused: $status \([^)]*\Q$reason/, "$status: $reason";
}

my @names = ('a b.txt', 'a+b.txt', '100% real', 'a%20b', "\x{4e2d}\x{e9}\x{1f600}.txt", 'd//e.txt', '~a', "(it's)!*", 'a=b&c;d,e:f@g$', 'a?b#c[d]"');
$t->serve(map { encode_utf8("/media/$_") } @names);
my $download = qq(attachment; filename="a b+c.txt"; filename*=UTF-8''%E4%B8%AD.txt);
my $snapshot = '2030-01-01T00:00:00.1234567Z';
my %folder   = (kind => 'directory', directory => 'd/e', name => 'd/e/a.txt');
my %common   = (
    (map { ("name$_" => { name => $names[$_] }) } 0 .. $#names),
    (map { ("sp_$_" => { sp => $_, name => 'new.txt' }) } qw(w d rwd ac)),
    plain     => {},
    old_key   => { key => $OLD_KEY },
    wrong_key => { key => base64('wrong') },
    stranger  => { account => 'other' },
    expired   => { expiry => time - 60 },
    early     => { start => time + 300 },
    started   => { start => time - 300 },
    file      => { kind => 'file', name => 'd/e/a.txt' },
    container => { kind => 'container', sp => 'rwdl' },
    directory => {%folder},
    slash     => { %folder, directory => 'd/e/' },
    awkward   => { kind => 'directory', directory => "a b+\x{e9}", container => 'origin', name => "a b+\x{e9}/x" },
    unlisted  => { container => 'quiet', sp => 'rw', python => { content_type => 'text/x' }, node => { contentType => 'text/x' } },
    https     => { python => { protocol => 'https' }, node => { protocol => 'https' } },
    either    => { python => { protocol => 'https,http' }, node => { protocol => 'https,http' } },
    address   => { python => { ip => '127.0.0.1' }, node => { ipRange => { start => '127.0.0.1' } } },
    range     => { python => { ip => '126.9.9.9-127.0.0.1' }, node => { ipRange => { start => '126.9.9.9', end => '127.0.0.1' } } },
    elsewhere => { python => { ip => '127.0.0.2-127.0.0.9' }, node => { ipRange => { start => '127.0.0.2', end => '127.0.0.9' } } },
    snapshot  => { container => 'origin', python => { snapshot => $snapshot }, node => { snapshotTime => $snapshot } },
    version   => { container => 'origin', python => { version_id => $snapshot }, node => { versionId => $snapshot } },
    stored    => { python => { policy_id => 'p' }, node => { identifier => 'p' } },
    scoped    => { sp => 'rw', python => { encryption_scope => 's' }, node => { encryptionScope => 's' } },
    newline   => { name => "a\nb" },
    split     => { python => { content_type => "a\rb" }, node => { contentType => "a\rb" } },
    named     => {
        container => 'origin',
        python => { content_disposition => $download, content_type => 'image/svg+xml', content_language => 'de', cache_control => 'private, max-age=5', content_encoding => 'br' },
        node   => { contentDisposition => $download, contentType => 'image/svg+xml', contentLanguage => 'de', cacheControl => 'private, max-age=5', contentEncoding => 'br' },
    },
);
my @versions = qw(2015-04-05 2018-03-28 2018-11-09 2019-12-12 2020-02-10 2020-10-02 2020-12-06 2025-01-05);
my %times    = (valid => ['9999-12-31', '2099-01-01T00:00Z', '2099-01-01T00:00:00.1234567Z', '2099-01-01T00:00:00', strftime('%FT%T-02:00', gmtime time - 3600)],
    expired => ['2020-01-01', strftime('%FT%T+02:00', gmtime time + 3600)], malformed => ['4070908800', '2099-02-30']);
my %own = (
    python => { account => { kind => 'account' }, map { ("se $_" => { expiry => $_ }) } map {@$_} values %times },
    node   => {
        map {
            ("b $_" => { sv => $_, name => 'd/e', node => { contentType => 'text/x' } }, "c $_" => { sv => $_, kind => 'container' },
                "file $_" => { sv => $_, kind => 'file' }, $_ ge '2020-02-10' ? ("d $_" => { sv => $_, %folder }) : ())
        } @versions
    },
);

my %link;
for my $sdk (qw(python node)) {
    %link = (%link, named_sas($sdk, %common, %{ $own{$sdk} }));
    is $t->body($link{"name$_"}), encode_utf8("/media/$names[$_]"), "$sdk: " . $link{"name$_"} =~ s/\?.*//r for 0 .. $#names;
    is join(' ', @{ $t->verdict_is("$link{started}&w=1", 'valid', "$sdk: a link") }{qw(x-uri x-key)}), '/media/a.txt?w=1 key1', 'only the token is gone';
    $t->verdict_is($link{ $_->[0] }, $_->[1], "$sdk: $_->[0]")
        for (map { [$_, 'valid'] } qw(plain old_key file container directory slash awkward either address range scoped)),
        [wrong_key => 'bad_signature'], [stranger => 'bad_signature'], [expired => 'expired'], [early => 'not_yet_valid'],
        [elsewhere => 'wrong_client'], [https => 'out_of_scope'], [split => 'malformed'], [newline => 'malformed'];
    $t->verdict_is([$link{https}, port => 'https'], 'valid', "$sdk: spr=https, over https");
    $t->verdict_is(changed($link{ $_->[0] }, $_->[1]), 'bad_signature', "$sdk: $_->[0], changed")
        for [plain => sub {s/a\.txt/b.txt/}], [plain => sub {s{/a\.txt}{//a.txt}}], [plain => sub {s/sp=r/sp=rw/}], [plain => sub {s/se=2/se=3/}],
        [plain => sub {s/sr=b/sr=c/}], [plain => sub {s{$}{&rsct=text/html}}], [early => sub {s/st=[^&]*//}], [https => sub {s/spr=https//}],
        [elsewhere => sub {s/sip=[^&]*//}], [stored => sub {s/si=p//}], [directory => sub {s/sdd=2/sdd=1/}], [directory => sub {s/sdd=2/sdd=0/}],
        [directory => sub {s/sdd=2/sdd=3/}], [directory => sub {s/sdd=2/sdd=9999999999999999999/}], [slash => sub {s/sdd=2/sdd=1/}], [directory => sub {s/sr=d/sr=c/}];

    # Methods.
    is $t->request($link{plain}, method => 'HEAD')->{code}, 200, "$sdk: r allows HEAD";
    $t->verdict_is([$link{ $_->[0] }, method => $_->[1]], 'wrong_method', "$sdk: $_->[0] allows no $_->[1]")
        for [plain => 'PUT'], [plain => 'DELETE'], [sp_w => 'GET'], [sp_w => 'DELETE'], [sp_d => 'PUT'], [sp_ac => 'PUT'], [sp_rwd => 'POST'], [unlisted => 'PUT'];
    is $t->request($link{sp_w}, method => 'PUT', body => 'sent')->{code} . $t->body($link{sp_rwd}), '201sent', "$sdk: an upload";
    is $t->request($link{sp_d}, method => 'DELETE')->{code}, 204, "$sdk: a deletion";
    refused_for([$link{scoped}, method => 'PUT'], malformed => 'ses requires');

    # What a container's or a directory's link opens.
    $t->verdict_is(moved($link{container}, $_->[0]), $_->[1], "$sdk: a container's link at $_->[0]")
        for (map { [$_, 'valid'] } qw(/media/d/e/a.txt /media%2Fb.txt /%6Dedia//b.txt)), (map { [$_, 'out_of_scope'] } qw(/media /media/ /media/%2F)),
        (map { [$_, 'bad_signature'] } qw(/media2/a.txt /origin/media/a.txt /)),
        map { [$_, 'malformed'] } qw(//media/a.txt /%2Fmedia/a.txt /media/../origin/a /media/%2e%2e/origin/a /media%2F..%2Forigin/a);
    for my $name (qw(directory slash)) {
        $t->verdict_is(moved($link{$name}, $_->[0]), $_->[1], "$sdk: $name at $_->[0]")
            for (map { [$_, 'valid'] } qw(/media/d/e/f/a.txt /media/d%2Fe%2Fa.txt /media/d/e//a.txt)), ['/media/d/e/', 'out_of_scope'],
            (map { [$_, 'bad_signature'] } qw(/media/d/e2/a.txt /media/d/a.txt /media/d//e/a.txt /media//d/e/a.txt /media/d%252Fe/a.txt)),
            map { [$_, 'malformed'] } qw(/media/d/e/../../a.txt /media/d/e/..%2F..%2Fa.txt);
    }

    # Snapshots and versions.
    for my $case ([snapshot => 'snapshot'], [version => 'versionid']) {
        my ($link, $param) = ($link{ $case->[0] }, $case->[1]);
        is $t->body("$link&$param=$snapshot"), "/origin/a.txt?$param=$snapshot", "$sdk: the origin gets $param";
        $t->verdict_is("$link&$param=2031-01-01", 'bad_signature', "$sdk: another $param");
        refused_for("$link&$param=$snapshot&\U$param=1", malformed => 'given twice');
        refused_for($_, malformed => 'snapshot goes with') for $link, "$link{plain}&$param=1", "$link{container}&$param=1";
    }

    # Response headers. Go's and .NET's SDKs write a space as +.
    for my $spelling ($link{named}, changed($link{named}, sub {s/%20/+/g}), changed($link{named}, sub {s/svg%2B/svg+/})) {
        is_deeply [@{ $t->request($spelling) }{qw(body content-disposition content-type content-language cache-control content-encoding)}],
            ['/origin/a.txt', $download, 'image/svg+xml', 'de', 'private, max-age=5', undef], "$sdk: a download's name and type";
    }
    is $t->request("$link{plain}&$_=text/html")->{'content-type'}, 'text/plain', "$sdk: $_ is unsigned, and sets nothing" for qw(%72sct RSCT response-content-type);
    is $t->body("$link{awkward}&RSCT=a&w=1&%72scd=b") =~ s/.*\?//r, 'w=1', "$sdk: the origin gets no such spelling";
    refused_for([$link{sp_w}, method => 'PUT', body => '', headers => ["$_: /private/a"]], malformed => 'select an operation') for qw(x-ms-copy-source X-Ms-Rename-Source);
    $t->verdict_is(moved($link{container}, $_->[0]), $_->[1], "$sdk: a backslash in $_->[0]")
        for ['/media/..%5Corigin%5Ca', 'malformed'], ['/media/a%5C..%5C../b', 'malformed'], ['/media/a%5Cb', 'valid'];
    is $t->request($link{unlisted})->{'content-type'}, 'text/plain', "$sdk: responseHeaders: false";
    refused_for($link{stored}, malformed => 'stored access policy');
}

for my $status (sort keys %times) {
    $t->verdict_is($link{"se $_"}, $status, "se=$_") for @{ $times{$status} };
}

# Old versions do not sign sr, but a blob's link must never open the folder of that name.
for my $sv (@versions) {
    my $blob = $link{"b $sv"};
    is $t->request($blob)->{'x-status'}, 'valid', "$sv: a blob";
    $t->verdict_is($link{"$_ $sv"}, 'valid', "$sv: $_") for 'c', 'file', $sv ge '2020-02-10' ? 'd' : ();
    $t->verdict_is(moved($blob, '/media/d/e/a.txt') =~ s/sr=b/sr=d&sdd=2/r, $sv ge '2020-02-10' ? 'bad_signature' : 'malformed', "$sv: a blob's link as a directory's");
    $t->verdict_is(moved($blob, '/media%2Fd%2Fe/a.txt') =~ s/sr=b/sr=c/r, 'bad_signature', "$sv: or as a container's");
    $t->verdict_is(moved($link{"c $sv"}, '/media') =~ s/sr=c/sr=b/r, $sv ge '2018-11-09' ? 'bad_signature' : 'out_of_scope', "$sv: a container's link as a blob's");
    $t->verdict_is("$blob&snapshot=1" =~ s/sr=b/sr=bs/r, $sv ge '2018-11-09' ? 'bad_signature' : 'malformed', "$sv: or as a snapshot's");
    $t->verdict_is("$blob&ses=s", $sv ge '2020-12-06' ? 'bad_signature' : 'malformed', "$sv: an added ses");
}

refused_for($link{account}, malformed => 'account SAS');
refused_for("$link{plain}&$_->[0]", malformed => $_->[1])
    for ['skoid=1', 'delegation'], ['scid=1', 'does not sign'], ['sp=r', 'given twice'], ['st=soon', 'st is not'], ['rscd=a%0Ab', 'newline'],
    (map { [$_, 'select an operation'] } qw(action=flush Resource=file recursive=true deletetype=permanent)),
    map { [$_, 'comp and restype'] } qw(comp=list restype=container Comp=tags %63omp=block);
refused_for(changed($link{directory}, $_->[0]), malformed => $_->[1])
    for [sub {s/sv=[^&]*/sv=2015-02-21/}, 'sv is not'], [sub {s/sv=[^&]*/sv=later-on-it/}, 'sv is not'], [sub {s/sr=d/sr=f/}, 'sr is not'],
    [sub {s/sdd=2//}, 'sdd'], [sub {s/sdd=2/sdd=-1/}, 'sdd'], [sub {s/se=[^&]*//}, 'se is not'], [sub {s/sig=[^&]*/sig=AAAA/}, 'not base64'];

# Signed values that no SDK writes.
sub by_hand {
    my ($sip, $spr) = @_;
    my $message = join "\n", 'r', '', '2099-01-01', '/blob/acme/media/a.txt', '', $sip, $spr, '2015-04-05', ('') x 5;
    return "/media/a.txt?sv=2015-04-05&sr=b&sp=r&se=2099-01-01&sip=$sip&spr=$spr&sig=" . escape(base64(hmac_sha256($message, decode_base64($ACCOUNT_KEY))));
}
refused_for(by_hand('127.0.0.0/8', ''), malformed    => 'sip is not');
refused_for(by_hand('::-ffff::', ''),   wrong_client => 'another address');
refused_for(by_hand('', 'http'),        malformed    => 'spr is neither');

$t->verdict_is('/media/a.txt', 'missing', 'no token');
$t->verdict_is(cloudflare(path => '/media/a.txt'), 'valid', 'a fallback');
is $t->request($link{wrong_key})->{'x-uri'}, '/media/a.txt', 'a refused token is not shown';

$t->stop;
done_testing;
