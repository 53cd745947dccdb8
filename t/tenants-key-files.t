#!/usr/bin/env perl

# Key files as people and secret managers write them. Each gives the right key, or a warning that names the cause.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Encode qw(encode);
use POSIX qw(mkfifo);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Tenants;

my $KEY = key_of('all');
my $t   = SignedUrls::Nginx->new->key_pair(rsa => 'RSA')->certificate->write('policy.yaml' => <<'END');
tenant: $http_x_tenant
default: { algorithm: jwt, keyDirectory: keys, methods: [GET] }
exceptions:
  - { path: /kubernetes/, algorithm: jwt, keyDirectory: mounted, methods: [GET] }
  - { path: /named/, algorithm: edgecdnx, keyDirectory: named, methods: [GET] }
END
my $dir = $t->dir;
my $PEM = slurp("$dir/rsa.pem");
my $DER = succeed(qw(openssl pkey -pubin -outform DER -in), "$dir/rsa.pem");
my $CRT = succeed(qw(openssl x509 -outform DER -in),        "$dir/tls.crt");

sub signed_with { local $SignedUrls::Leaks::JWT_SECRET = $_[0]; return jwt('/a') }
my $claims = join '.', map { unpadded($_) } '{"alg":"RS256"}', '{"path":"/a","exp":' . (time + 3000) . '}';
my $RS256  = "/a?token=$claims." . unpadded(succeed({ input => $claims }, qw(openssl dgst -sha256 -sign), "$dir/rsa.key"));

my $BINARY  = hmac_sha256('binary', 'key');
my %secrets = (
    plain => $KEY, newline => "$KEY\n", crlf => "$KEY\r\n", bom => "\xEF\xBB\xBF$KEY\r\n",
    map { (lc, encode($_, "\x{FEFF}$KEY\r\n")) } qw(UTF-16LE UTF-16BE),
);
my %public = (
    pem => $PEM, 'pem-crlf' => $PEM =~ s/\n/\r\n/gr, 'pem-bom' => "\xEF\xBB\xBF$PEM", 'pem-utf-16' => encode('UTF-16LE', "\x{FEFF}$PEM"),
    'pem-comment' => "The key of a tenant\n$PEM", 'pem-pkcs1' => succeed(qw(openssl rsa -pubin -RSAPublicKey_out -in), "$dir/rsa.pem"),
);

# Each has a file's content, and its warning. These give no key.
my %faulty = (
    empty             => ['',                                                   qr/it is empty/],
    blank             => [" \r\n\n",                                            qr/it is empty/],
    large             => ['a' x 20_000,                                         qr/larger than 16 KiB/],
    long              => ['a' x 5000,                                           qr/longer than 4096 bytes/],
    certificate       => [slurp("$dir/tls.crt"),                                qr/is a certificate; give its key/],
    private           => [slurp("$dir/rsa.key"),                                qr/is a private key; give its public half/],
    'half-written'    => [substr($PEM, 0, 200),                                 qr/the key .*PEM/],
    der               => [$DER,                                                 qr/in DER; convert it/],
    'der-newline'     => ["$DER\n",                                             qr/in DER; convert it/],
    'der-ends-in-lf'  => [substr($DER, 0, -1) . "\n",                           qr/in DER; convert it/],
    'der-certificate' => [$CRT,                                                 qr/in DER; convert it/],
    'der-private'     => [succeed(qw(openssl pkey -outform DER -in), "$dir/rsa.key"), qr/in DER; convert it/],
    'no-armor'        => [$PEM =~ s/^-----.*\n//mgr,                            qr/in base64 or hex/],
    x5c               => [base64($CRT),                                         qr/in base64 or hex/],
    'pem-in-base64'   => [base64($PEM),                                         qr/in base64 or hex/],
    hex               => [unpack('H*', $DER),                                   qr/in base64 or hex/],
    'pem-no-bom'      => [encode('UTF-16LE', $PEM),                             qr/UTF-16 without a byte-order mark/],
    'secret-no-bom'   => [encode('UTF-16BE', "$KEY\n"),                         qr/UTF-16 without a byte-order mark/],
    jwk               => ['{"kty":"RSA","n":"' . unpadded($DER) . '","e":"AQAB"}', qr/JWK, SSH or XML/],
    ssh               => ['ssh-ed25519 ' . base64(pack 'N/a* N/a*', 'ssh-ed25519', $BINARY) . " ann\n", qr/JWK, SSH or XML/],
);

# These give their text as the key, without one final line ending.
my %doubtful = (
    'two-newlines' => ["$KEY\n\n",            qr/starts or ends with white space/],
    'two-lines'    => ["$KEY\n$KEY\n",        qr/has several lines/],
    placeholder    => ["null\n",              qr/the secret|placeholder/],
    short          => ['q8Zr2LxV0pTn5WbK',    qr/fewer than 32 bytes/],
    'named.txt'    => [$KEY,                  qr/extension counts as part of the name/],
);
my @copies = ('edited~', '#edited#', map({"edited$_"} qw(.bak .tmp .dpkg-old)), map {"edited__k1$_"} qw(~ .bak .BAK .new .save .swp .bak2 .old.2027-01-01));
my @names  = ('edited (copy)', 'edited__', 'edited__k 1', 'edited_', "edited\nx");
my @many   = map { sprintf 'many__%02d', $_ } 1 .. 17;

$t->write(map { ("keys/$_" => $secrets{$_} // $public{$_} // ($faulty{$_} // $doubtful{$_})->[0]) } map { keys %$_ } \%secrets, \%public, \%faulty, \%doubtful);
$t->write('keys/binary' => $BINARY, 'keys/folder/key' => $KEY, 'keys/partly__k2' => '', key_files(qw(edited__k1 partly__k1), @many));
$t->write(map { ("keys/$_" => key_of('withdrawn')) } @copies, @names, qw(.edited.swp .edited__k2));
$t->write('named/unnamed' => $KEY, 'named/public__k1' => $PEM, 'mounted/..2027_01_01/pod' => key_of('pod'));
symlink $_->[0], "$dir/$_->[1]" or die "$_->[1]: $!" for [qw(absent keys/dangling)], [qw(loop keys/loop)], [qw(plain keys/alias)], [qw(..2027_01_01 mounted/..data)], [qw(..data/pod mounted/pod)];
mkfifo("$dir/keys/pipe", oct 600) or die "mkfifo: $!";

my ($passed, $said) = $t->check($TENANT_SERVER);
ok $passed, 'faulty key files do not stop nginx';
$t->start;
sub warning_for { return join "\n", $said =~ m{/(?:keys|named|mounted)/\Q$_[0]\E(?:: | (?=is not used))(.*)}g }
sub status_for  { return status($t, as_tenant(@_)) }

is status_for($_ => signed_with($KEY)) . warning_for($_), 'valid', "$_: the secret, with no warning" for sort(keys %secrets), 'alias';
is status_for(binary => signed_with($BINARY)) . warning_for('binary'), 'valid', 'a binary secret';
for my $name (sort keys %public) {
    is status_for($name => $RS256) . warning_for($name), 'valid', "$name: the public key, with no warning";
    isnt status_for($name => signed_with($public{$name} =~ s/\r?\n\z//r)), 'valid', "$name: it is not a secret";
}
for my $name (sort keys %faulty) {
    like warning_for($name), qr/^is not used: .*$faulty{$name}[1]/, "$name: the warning names the cause";
    is status_for($name => signed_with($faulty{$name}[0] =~ s/\n\z//r)), 'denied', "$name: there is no key";
}
for my $name (sort keys %doubtful) {
    like warning_for($name), qr/^(?!is not used).*$doubtful{$name}[1]/, "$name: the warning names the cause";
    is status_for($name => signed_with($doubtful{$name}[0] =~ s/\n\z//r)), 'valid', "$name: the key counts as written";
}
for ([folder => qr/not a regular file/], [pipe => qr/not a regular file/], [dangling => qr/no such file/i], [loop => qr/symbolic link/i]) {
    like warning_for($_->[0]), qr/^is not used: .*$_->[1]/, "$_->[0]: the warning names the cause";
    is status_for($_->[0] => signed_with($KEY)), 'denied', "$_->[0]: there is no key";
}

like warning_for($_),             qr/backup or a temporary file/,                "$_ is a copy"                    for @copies;
like warning_for(s/\n/\\n/r),     qr/^is not used: a (?:tenant|key)'s name/,     'a faulty name: ' . s/\n/\\n/r    for @names;
is warning_for($_),               '',                                            "$_ is skipped with no warning"   for qw(.edited.swp .edited__k2 ..data);
is status_for(edited => jwt_of('edited__k1', '/a')), 'valid',         'the key beside them works';
is status_for(edited => jwt_of('withdrawn', '/a')),  'bad_signature', 'and none of them keeps a withdrawn key in force';
is status_for(partly => jwt_of('partly__k1', '/a')), 'valid',         'a faulty file costs only its own key';

is join(' ', map { status_for(many => jwt_of($_, '/a')) } @many), join(' ', 'bad_signature', ('valid') x 16), 'of 17 keys, the last 16 count';
like warning_for($many[0]), qr/16 keys that come later in sort order/, 'and the first gets a warning';
is $t->request(@{ as_tenant(many => jwt_of($many[4], '/a')) })->{'x-key'}, '05', "the variable has the key's name";
like warning_for('unnamed'),    qr/name the file TENANT__NAME/,                       'an algorithm whose tokens name their key needs a name';
like warning_for('public__k1'), qr/is a public key, and this algorithm needs a secret/, 'and one that needs a secret takes no public key';
unlike $said, qr/$KEY/, 'no warning shows a secret';

is status_for(pod => jwt_of('pod', '/kubernetes/a')), 'valid', "Kubernetes' layout";
$t->write('mounted/..2027_01_02/pod' => key_of('new pod'));
symlink '..2027_01_02', "$dir/mounted/..data_tmp";
rename "$dir/mounted/..data_tmp", "$dir/mounted/..data" or die "rename: $!";
ok $t->reload, 'its ..data is swapped';
is join(' ', map { status_for(pod => jwt_of($_, '/kubernetes/a')) } 'pod', 'new pod'), 'bad_signature valid', 'and the new key replaces the old';
$t->stop;

subtest '100,000 tenants' => sub {
    my $full = SignedUrls::Nginx->new->write('policy.yaml' => '{ tenant: $http_x_tenant, default: { algorithm: jwt, keyDirectory: keys, methods: [GET] } }');
    my $keys = $full->write(key_files(qw(t1 t2 t3 t4)))->dir . '/keys';
    # Hard links are quicker to make than files. Some file systems allow only 32,000 for one file.
    link "$keys/t" . (1 + $_ % 4), "$keys/t$_" or die "link: $!" for 5 .. 100_000;
    $full->start($TENANT_SERVER);
    $full->verdict_is(as_tenant(t100000 => jwt_of('t1', '/a')), 'valid', 'are served');
    $full->write(key_files('one-more'));
    ok !$full->reload, 'one more is refused';
    like $full->log, qr/cannot use \Q$keys\E: it has keys for more than 100,000 tenants/, 'with the cause';
    $full->stop;
};

done_testing;
