#!/usr/bin/env perl

# CacheFly's ProtectServe.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve('/Protected/a b.mp4', map {"/Protected/$_"} qw(top a/file a/b/file ab/file 23/file show/main.m3u8 show/1.ts));
$t->serve(map {"/$_/file"} qw(any monitor page login))->write(users => "ann:{PLAIN}word\n", 'policy.yaml' => <<'END')->start(<<'END');
default: &protect { algorithm: protectserve, secret: right-secret }
exceptions:
  - { <<: *protect, path: /Protected, methods: [GET], session: { secret: other }, fallback: { algorithm: cdn77, type: PATH, secret: right-secret } }
  - { <<: *protect, path: /bare }
END
server {
    listen 127.0.0.1:%%PORT%%;
    listen 127.0.0.1:%%PORT_h2%% http2;
    signed_urls_config policy.yaml;
    set_real_ip_from 127.0.0.1;
    msie_refresh on;
    expires 1d;
    location /any/ { satisfy any; allow 192.0.2.9; deny all; }
    location /login/ { satisfy any; auth_basic members; auth_basic_user_file users; }
    location /monitor/ { signed_urls monitor; }
    location /page/ { error_page 403 /page/file; }
}
END

# "under" is the rule's path, "rules" come after expiretime, and "scope" is signed in place of the file.
sub protectserve {
    my %link = (under => '', rules => '', link_defaults(@_));
    my ($file, $sent) = map { substr $_, 1 + length $link{under} } @link{qw(path sent_path)};
    my $hash = hmac_sha256_hex("expiretime=$link{expires}$link{rules}" . ($link{scope} // $file), $link{secret});
    return "$link{under}/expiretime=$link{sent_expires}$link{rules}/$hash/$sent";
}

sub protected { my ($file, @more) = @_; return protectserve(under => '/Protected', path => "/Protected/$file", @more) }

$t->basics('under default' => '/v/a/file', \&protectserve);
$t->basics('under a path' => '/Protected/v/a/file', sub { protectserve(under => '/Protected', @_) });
is $t->body(protectserve(path => '/Protected/top')), 'status 403', "a token in front of the rule's path opens nothing";
is $t->body(protected('a%20b.mp4', scope => $_)), '/Protected/a b.mp4', "signed as $_" for 'a b.mp4', 'a%20b.mp4';
$t->verdict_is(protected('top') =~ s/=/%3D/r, 'valid', 'percent-encoded rules');
$t->verdict_is(protected('top') =~ s/(\w{64})/\U$1/r, 'valid', 'upper-case hex');
$t->verdict_is(protected('top') =~ s/\w(\w{63})/$1/r, 'missing', 'a shortened hash');
is $t->request(protected('top') . '?a=1')->{'x-uri'}, '/Protected/top?a=1', 'the query stays';
$t->verdict_is([protected('top', rules => ";ip=$_->[0]"), from => $_->[1]], $_->[2], "for $_->[0], from $_->[1]")
    for ['192.0.2.1', '192.0.2.1', 'valid'], ['192.0.2.1', '192.0.2.2', 'wrong_client'], ['2001:db8::1', '2001:db8::1', 'valid'];
$t->verdict_is(cdn77_path(path => '/Protected/a/file'), 'valid', 'a fallback with its own path token');
$t->verdict_is(['/Protected/show/1.ts', cookie => cookie_of($t->request(protected('show/main.m3u8')))], 'valid', 'a session');

$t->verdict_is(protected($_->[0], rules => ';dirmatch=true;sp=1', scope => $_->[1]), $_->[2], "dirmatch over '$_->[1]' for $_->[0]") for (
    ['a/file', 'a/', 'valid'], ['a/b/file', 'a/', 'valid'], ['a/b/file', 'a/b/', 'valid'],
    map { [@$_, 'bad_signature'] } ['ab/file', 'a/'], ['ab/file', 'a'], ['a/file', 'a/b/'], ['a/file', 'a/file'], ['top', ''], ['top', '/'],
);
$t->verdict_is(protected('a/file', scope => 'a/'), 'bad_signature', 'a directory needs dirmatch');
$t->verdict_is(protected('top', rules => ';sp=12;ip=127.0.0.1'), 'valid', 'sp has no effect');
$t->verdict_is(protected('top', rules => $_), 'malformed', "the rules $_") for ';', ';other=1', ';sp=', ';sp=x', ';ip=127.0.0.0/8', ';dirmatch=1', ';sp=1;sp=1',
    map {";badurl=$_"} base64('https://a.example/x') =~ s/=//gr, map { base64($_) } 'javascript://a', '//a.example/', "https://a.example/\r\nA: b";
$t->verdict_is('/sp=1/' . hmac_sha256_hex('sp=1v/a/file', 'right-secret') . '/v/a/file', 'malformed', 'no expiretime');

# Each has the hash of the link that it was made from.
my $folder = protected('123/file', rules => ';dirmatch=true;sp=1', scope => '123/');
$t->verdict_is($_->[1], 'malformed', "no move of $_->[0]") for (
    ['a digit into the time', protected('123/file') =~ s{(/\w{64}/)1}{1$1}r],
    ['a digit into sp',       $folder =~ s{(/\w{64}/)1}{1$1}r],
    ['a folder into badurl',  protected('YWJj/top', rules => ';badurl=' . base64('https://a.example/')) =~ s{(/\w{64}/)YWJj}{YWJj$1}r],
    ['a rule into the name',  protected('top', rules => ';ip=192.0.2.1') =~ s{(;ip=[^/]+)(/\w{64}/)}{$2$1}r],
);

my $sorry  = 'https://www.example.com/sorry?a=???&b=???';
my @badurl = (rules => ';ip=127.0.0.1;badurl=' . base64($sorry));
my @old    = (@badurl, expires => time - 9);
sub answer { return join ' ', grep {defined} @{ $t->request(@_) }{qw(code location)} }
like $badurl[1], qr{/.*/}, 'this base64 holds slashes';
is $t->body(protected('a/file', @badurl)), '/Protected/a/file', 'a good link with badurl';
is_deeply [@{ $t->request(protected('top', @old)) }{qw(code location cache-control expires x-status)}], [302, $sorry, 'no-store', undef, 'expired'], 'an old one redirects';
is answer(protected('top', @badurl), @$_), "302 $sorry", "so does one with @$_" for [from => '192.0.2.1'], [method => 'DELETE'];
is answer(protected('top', @old, @$_)), 403, "no redirect with $_->[0]" for [secret => 'wrong-secret'], [sent_path => '/Protected/a/file'];
is answer(protected('show/1.ts', @old, secret => 'wrong-secret'), method => 'POST', cookie => cookie_of($t->request(protected('show/main.m3u8')))), 403, 'nor for a forged link beside a grant';
is answer(protectserve(path => '/page/file', @old)), "302 $sorry", 'it goes before error_page 403';
is answer(protectserve(path => '/monitor/file', @old)), 200, 'none under monitor';
is answer(protectserve(path => '/any/file', @old)), "302 $sorry", 'satisfy any: when no module agrees';
is answer(protectserve(path => '/any/file', @old), from => '192.0.2.9'), 200, 'not when one does';
my @curl = (qw(curl -q --silent --include --http2-prior-knowledge --header), 'X-Real-IP: 192.0.2.9');
like succeed(@curl, $t->base('h2') . protectserve(path => '/any/file', @old)), qr{\AHTTP/2 200(?!.*location)}si, 'over HTTP/2 either';
is answer(protectserve(path => '/login/file', @old)), 401, 'nor in place of asking for a password';
like $t->request(protectserve(path => "/$_/file", @old), headers => ['User-Agent: Mozilla/4.0 (compatible; MSIE 6.0; Windows)'])->{body}, qr/Refresh.*sorry/, "msie_refresh under /$_" for qw(any v);

my @config = ('--config', $t->dir . '/policy.yaml');
like run($COMMAND, 'verify', @config, protected('top', @old))->{out}, qr/^nginx answers 302, to \Q$sorry/m, 'verify tells of the redirect';
my $signed = succeed($COMMAND, 'sign', @config, qw(--prefix /Protected/a/ --client-ip 127.0.0.1 /Protected/a/b/file)) =~ s/\n//r;
$t->verdict_is($signed =~ s{a/b/file}{$_->[0]}r, $_->[1], "sign --prefix, for $_->[0]") for ['a/file', 'valid'], ['ab/file', 'bad_signature'];
like run($COMMAND, 'sign', @config, @$_[1 .. $#$_])->{err}, qr/$_->[0]/, "sign: $_->[0]"
    for ['must be a whole folder', '/barely/a'], ['must be a folder below', qw(--prefix /bare/ /bare/top)];

$t->stop;
done_testing;
